import { PERSONAL } from '../../entry/entry-row.js';
import { ENTITY_ID_LENGTH, fitText } from '../../entry/text.js';
import type { SqlFunctions } from '../sql-functions.js';
import { idLiteral, join, raw, sql, type Sql } from '../sql.js';
import { combine, equalsAny, ofTypes } from '../tables/conditions.js';
import { placesInAnyCase } from '../text-pattern.js';
import type { Term } from './entry-search.js';
import { member, placesOf, replaced } from './json-values.js';

// Conditions for the criteria that are more than a column and a value.

/** The entries that have one of these as their key, or had it until the change that they record. */
export function ofRecords(
  fn: SqlFunctions,
  types: readonly string[] | undefined,
  ids: readonly string[],
): Term {
  const own = equalsAny(raw('e.entity_id'), ids, ENTITY_ID_LENGTH);
  const former = equalsAny(raw('e.former_entity_id'), ids, ENTITY_ID_LENGTH);
  if (!types) return { sql: combine('OR', [own, former]) };
  // The type is hidden from the planner in the second half, which has a far better index.
  const sameType = equalsAny(fn.concat(raw('e.entity_type'), raw("''")), types);
  const left = combine('AND', [former, sameType, sql`(${own}) IS NOT TRUE`]);
  const halves = [combine('AND', [ofTypes(types), own]), left] as const;
  return { sql: combine('OR', halves), index: 'narrow', halves };
}

/** Text that is no entry id matches nothing. */
export function ofIds(ids: readonly string[]): Sql {
  const valid = ids.filter((id) => /^\d{1,18}$/.test(id));
  return valid.length ? sql`e.id IN (${join(valid.map(idLiteral))})` : raw('1 = 0');
}

/** These hold every field, changed or not. */
const WHOLE_ROWS = raw("e.kind = 'change' AND e.event IN ('created', 'deleted', 'baseline', 'read')");

/** Beyond this many dots in a name, the later ones are taken to be steps. */
const OPEN_DOTS = 3;

/** The lists of keys that a dotted name may stand for: a key may have dots of its own. */
function readingsOf(name: string, open = OPEN_DOTS): string[][] {
  const dot = name.indexOf('.');
  if (dot < 0 || !open) return [name.split('.')];
  const first = name.slice(0, dot);
  return readingsOf(name.slice(dot + 1), open - 1).flatMap(([next, ...rest]) => [
    [first, next!, ...rest],
    [`${first}.${next}`, ...rest],
  ]);
}

/** A field, or a member of a JSON value such as `shipping.city`, differs between the two sides. */
export function changing(fn: SqlFunctions, fields: readonly string[]): Sql {
  const differs = (keys: readonly string[]): Sql => {
    const [before, after] = (['oldValues', 'newValues'] as const).map((side) =>
      fn.exact(sql`COALESCE(${join(placesOf(fn, side, keys))}, '')`),
    );
    return sql`${before!} <> ${after!}`;
  };
  const tests = fields.flatMap((field) => {
    const mentions = ['e.old_values', 'e.new_values'].map(
      (column) => sql`(${member(fn, raw(column), [field])}) IS NOT NULL`,
    );
    // A captured change lists only what differs, though a masked value reads the same on both sides.
    const whole = combine('AND', [combine('OR', mentions), sql`e.kind = 'change' OR ${differs([field])}`]);
    return [
      whole,
      ...readingsOf(field)
        .filter((keys) => keys.length > 1)
        .map(differs),
    ];
  });
  return sql`NOT (${WHOLE_ROWS}) AND (${combine('OR', tests)})`;
}

const SEARCHED = [
  'description',
  'event',
  'entity_type',
  'entity_id',
  'user_id',
  'ip_address',
  'user_agent',
  'path',
  'request_id',
  'transaction_id',
  'batch_id',
];

/** The text is somewhere in the entry, in any case. */
export function containing(fn: SqlFunctions, text: string): Sql {
  const within = (columns: Sql[], needle: string): Sql[] => {
    const pattern = { places: placesInAnyCase(needle), atStart: false, atEnd: false };
    return columns.map((column) => fn.matches(column, pattern));
  };
  // Without what only storage adds, or a search for "old" or "personal" would find it.
  const json = [
    ...['e.old_values', 'e.new_values'].map((column) => replaced(fn, raw(column), `"${PERSONAL}"`, '')),
    replaced(fn, raw(`SUBSTR(e.personal_values, ${'{"new":'.length + 1})`), '},"old":{', ','),
    raw('e.meta'),
    raw('e.context'),
  ];
  return combine('OR', [
    ...within(
      SEARCHED.map((column) => raw(`e.${column}`)),
      fitText(text, Infinity),
    ),
    ...within(json, JSON.stringify(text).slice(1, -1)),
  ]);
}
