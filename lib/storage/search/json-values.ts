import { ERASED } from '../../entry/audit-entry.js';
import { PERSONAL, type JsonField } from '../../entry/entry-row.js';
import { columnOf } from '../layout.js';
import type { SqlFunctions } from '../sql-functions.js';
import { join, raw, sql, type Sql } from '../sql.js';

/** How many steps of a path may be read as one dotted key, as embedded objects have. */
const EMBEDDED_STEPS = 4;
/** Longer digit strings are not taken for numbers, which keeps arithmetic clear of overflow. */
const DECIMAL_LENGTH = 48;

export function replaced(fn: SqlFunctions, text: Sql, from: string, to: string): Sql {
  return sql`REPLACE(${text}, ${raw(fn.dialect.literal(from))}, ${raw(fn.dialect.literal(to))})`;
}

/**
 * PostgreSQL refuses JSON with \u0000 in it and SQLite cuts text off there, so it is read as U+FFFD,
 * as in the other columns. Escaped backslashes go first: one may be followed by the letters u0000.
 */
function withoutNul(fn: SqlFunctions, json: Sql): Sql {
  return replaced(fn, replaced(fn, json, '\\\\', '\\u005c'), '\\u0000', '\\ufffd');
}

/** Looking for the last key in the text first saves parsing most rows. */
export function member(fn: SqlFunctions, column: Sql, keys: readonly string[], json = column): Sql {
  const key = raw(fn.dialect.literal(`"${keys.at(-1)}"`));
  return sql`CASE WHEN ${fn.position(column, key)} > 0 THEN ${fn.jsonMember(withoutNul(fn, json), keys)} END`;
}

/** The JSON text of what an entry shows at a path, or null if there is nothing. */
export function jsonAt(fn: SqlFunctions, field: JsonField, path: readonly string[]): Sql {
  if (field === 'meta' || field === 'context') return member(fn, raw(`e.${field}`), path);
  const readings = path
    .slice(0, EMBEDDED_STEPS)
    .flatMap((_, last) => placesOf(fn, field, [path.slice(0, last + 1).join('.'), ...path.slice(last + 1)]));
  return sql`COALESCE(${join(readings)})`;
}

/** The two places where an old or new value may be stored, of which the first that is not null counts. */
export function placesOf(fn: SqlFunctions, field: 'oldValues' | 'newValues', keys: readonly string[]): Sql[] {
  const column = raw(`e.${columnOf(field)}`);
  const side = field === 'oldValues' ? 'old' : 'new';
  // A placeholder is reached only if the personal value that it stands for is gone.
  const shown = replaced(fn, column, `"${PERSONAL}"`, `"${ERASED}"`);
  return [member(fn, raw('e.personal_values'), [side, ...keys]), member(fn, column, keys, shown)];
}

export function jsonIsNull(json: Sql): Sql {
  return sql`COALESCE(${json}, 'null') = 'null'`;
}

export function jsonText(fn: SqlFunctions, json: Sql): Sql {
  return sql`CASE WHEN SUBSTR(${json}, 1, 1) = '"' THEN ${fn.unquote(json)} END`;
}

/** Strings of digits count, because decimals and bigints are stored so. `anySize` admits exponents. */
export function jsonNumber(fn: SqlFunctions, json: Sql, anySize: boolean): Sql {
  const isDecimal = sql`${fn.isDecimal(json)} AND ${fn.length(json)} <= ${raw(String(DECIMAL_LENGTH))}`;
  const isNumber = sql`SUBSTR(${json}, 1, 1) IN ('-', '0', '1', '2', '3', '4', '5', '6', '7', '8', '9')`;
  const test = anySize ? sql`${isNumber} OR (${isDecimal})` : isDecimal;
  return sql`CASE WHEN ${test} THEN ${fn.double(sql`REPLACE(${json}, '"', '')`)} END`;
}

export function jsonBoolean(json: Sql): Sql {
  return sql`CASE ${json} WHEN 'true' THEN 1 WHEN 'false' THEN 0 END`;
}
