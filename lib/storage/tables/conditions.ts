import { SYSTEM_TYPE } from '../../entry/system-entries.js';
import { ENTITY_ID_LENGTH, NAME_LENGTH, fitText } from '../../entry/text.js';
import { idLiteral, join, raw, sql, type Sql } from '../sql.js';

// Conditions for `EntryTable`. A text that is looked for is fitted the way it was when it was stored.

/** Joins conditions as a balanced tree: SQLite refuses an expression more than 1,000 levels deep. */
export function combine(operator: 'AND' | 'OR', conditions: readonly Sql[]): Sql {
  if (conditions.length <= 1) return conditions[0] ?? raw(operator === 'AND' ? '1 = 1' : '1 = 0');
  const half = conditions.length >> 1;
  const [left, right] = [conditions.slice(0, half), conditions.slice(half)];
  return sql`((${combine(operator, left)}) ${raw(operator)} (${combine(operator, right)}))`;
}

/**
 * The column holds exactly one of the values. MySQL ignores trailing spaces when it compares; the
 * test for them is one that keeps the index in use and leaves the planners' estimates alone.
 */
export function equalsAny(column: Sql, values: readonly (string | null)[], length = NAME_LENGTH): Sql {
  const texts = [...new Set(values)].flatMap((value) => (value === null ? [] : [fitText(value, length)]));
  const plain = texts.filter((text) => !text.endsWith(' '));
  return combine('OR', [
    ...(plain.length ? [sql`${column} IN (${join(plain)}) AND ${column} NOT LIKE '% '`] : []),
    ...texts
      .filter((text) => text.endsWith(' '))
      .map((text) => sql`${column} = ${text} AND LENGTH(${column}) = LENGTH(${text})`),
    ...(values.includes(null) ? [sql`${column} IS NULL`] : []),
  ]);
}

export function ofTypes(types: readonly string[]): Sql {
  return equalsAny(raw('e.entity_type'), types);
}

export function ofEntityId(entityId: string): Sql {
  return equalsAny(raw('e.entity_id'), [entityId], ENTITY_ID_LENGTH);
}

export function ofSystemEvents(events: readonly string[]): Sql {
  return sql`e.entity_type = ${SYSTEM_TYPE} AND e.kind = 'system' AND e.event IN (${join(events)})`;
}

/** Entries in a range of ids that had no link when the chain ended at `sequence`. */
export function unsealedAt(sequence: number, after: string, through: string): Sql {
  return sql`e.id > ${idLiteral(after)} AND e.id <= ${idLiteral(through)}
    AND (c.seq IS NULL OR c.seq > ${sequence})`;
}
