import { ENTITY_ID_LENGTH } from '../../entry/text.js';
import type { ComparisonOperator } from '../../odata/syntax/tree.js';
import type { SqlFunctions } from '../sql-functions.js';
import { join, raw, sql, type Sql } from '../sql.js';
import { combine, equalsAny } from '../tables/conditions.js';
import { PATTERN_LENGTH, placesBefore, type TextPattern } from '../text-pattern.js';
import { jsonIsNull, replaced } from './json-values.js';
import { asFlag, asNumber, asText, describe, type Operand } from './operand.js';
import { compareTime, createdAtTest } from './time-span.js';

/** Refuses the part of the filter that is being compiled. */
export type Refuse = (reason: string) => never;

type Operator = Exclude<ComparisonOperator, 'ne'>;

export const NEVER = raw('1 = 0');
export const ALWAYS = raw('1 = 1');

const SIGNS = { eq: '=', gt: '>', ge: '>=', lt: '<', le: '<=' } as const;
const MIRRORED = { eq: 'eq', gt: 'lt', ge: 'le', lt: 'gt', le: 'ge' } as const;
const WHOLE = /^-?\d{1,18}$/;
const DATE_PLACES = [...'dddd-dd-dd'].map((place) => (place === 'd' ? [...'0123456789'] : [place]));

/** Unlike NOT, it is true where the condition is NULL. */
export function negated(condition: Sql): Sql {
  return sql`(${condition}) IS NOT TRUE`;
}

function isConstant(operand: Operand): boolean {
  return (
    ['null', 'moment'].includes(operand.type) || ('constant' in operand && operand.constant !== undefined)
  );
}

function isNull(operand: Operand): Sql {
  if (operand.type === 'json') return jsonIsNull(operand.sql);
  if (operand.type === 'null') return ALWAYS;
  return 'sql' in operand && operand.type !== 'boolean' && !isConstant(operand)
    ? sql`(${operand.sql}) IS NULL`
    : NEVER;
}

/** Tests the result of tolower() or toupper() against a literal. */
export function matchCased(
  fn: SqlFunctions,
  cased: Operand & { type: 'cased' },
  other: Operand,
  anchors: Omit<TextPattern, 'places'>,
  refuse: Refuse,
): Sql {
  if (other.type !== 'text' || other.constant === undefined) {
    refuse(
      `${cased.to === 'lower' ? 'tolower' : 'toupper'}() of a field can be tested only against a string literal.`,
    );
  }
  if (other.constant.length > PATTERN_LENGTH) {
    refuse(`A text that is matched in any case may have ${PATTERN_LENGTH} characters. Shorten it.`);
  }
  const places = placesBefore(other.constant, cased.to);
  return places.every((chars) => chars.length) ? fn.matches(cased.sql, { places, ...anchors }) : NEVER;
}

/** As in OData, null equals null and is neither above nor below anything. */
export function compare(
  fn: SqlFunctions,
  operator: Operator,
  left: Operand,
  right: Operand,
  refuse: Refuse,
): Sql {
  if (isConstant(left) && !isConstant(right)) return compare(fn, MIRRORED[operator], right, left, refuse);
  const admitsEqual = operator !== 'gt' && operator !== 'lt';
  if (left.type === 'null' || right.type === 'null') {
    return admitsEqual ? isNull(left.type === 'null' ? right : left) : NEVER;
  }
  const values =
    compareSpecial(fn, operator, left, right, refuse) ?? compareAlike(fn, operator, left, right, refuse);
  const nulls = [isNull(left), isNull(right)];
  return admitsEqual && !nulls.includes(NEVER) ? combine('OR', [values, combine('AND', nulls)]) : values;
}

/** A stored date or time as `YYYY-MM-DDTHH:mm:ss.sss`, so that a date is its start and no digit is missing. */
function withMilliseconds(fn: SqlFunctions, text: Sql): Sql {
  const given = replaced(fn, replaced(fn, text, 'Z', ''), ' ', 'T');
  const zeros = sql`SUBSTR(${fn.text('0000-00-00T00:00:00.000')}, ${fn.length(given)} + 1)`;
  return fn.concat(given, zeros);
}

function compareSpecial(
  fn: SqlFunctions,
  operator: Operator,
  left: Operand,
  right: Operand,
  refuse: Refuse,
): Sql | undefined {
  const sign = raw(SIGNS[operator]);
  if (left.type === 'cased') {
    if (operator !== 'eq') refuse(`"${operator}" is not supported after tolower() or toupper(). Use "eq".`);
    return matchCased(fn, left, right, { atStart: true, atEnd: true }, refuse);
  }
  if (right.type === 'moment' && left.type === 'time' && (right.isDay || !left.isDay)) {
    return compareTime(createdAtTest(fn.dialect), operator, right.span);
  }
  if (right.type === 'moment' && left.type === 'json') {
    // Dates and instants are stored as ISO 8601 in UTC, which sorts as text.
    const text = asText(fn, left)!;
    const stored = right.isDay ? text : withMilliseconds(fn, text);
    const test = (bound: string, iso: string): Sql =>
      sql`${fn.exact(stored)} ${raw(bound)} ${fn.exact(fn.text(iso.slice(0, right.isDay ? 10 : -1)))}`;
    const isDate = fn.matches(text, { places: DATE_PLACES, atStart: true, atEnd: false });
    return combine('AND', [isDate, compareTime(test, operator, right.span)]);
  }
  if (left.type === 'json' && right.type === 'json') {
    const same = sql`${fn.exact(left.sql)} = ${fn.exact(right.sql)}`;
    if (operator === 'eq') return same;
    const [a, b] = [fn.exact(asText(fn, left)!), fn.exact(asText(fn, right)!)];
    const orders = [
      sql`${asNumber(fn, left)!} ${sign} ${asNumber(fn, right)!}`,
      sql`${a} ${sign} ${b}`,
      sql`${asFlag(left)!} ${sign} ${asFlag(right)!}`,
      ...(operator === 'ge' || operator === 'le' ? [same] : []),
    ];
    return sql`COALESCE(${join(orders)})`;
  }
  const constant = 'constant' in right ? right.constant : undefined;
  if (constant === undefined) return undefined;
  // Ids are text in an entry, and numbers to most who look for one.
  const isId = right.type === 'text' || /^-?\d+$/.test(constant);
  if (
    left.type === 'text' &&
    left.isColumn &&
    operator === 'eq' &&
    isId &&
    constant.length <= ENTITY_ID_LENGTH
  ) {
    return equalsAny(left.sql, [constant], left.isShort ? undefined : ENTITY_ID_LENGTH);
  }
  if (left.type === 'number' && left.isWhole && WHOLE.test(constant)) {
    return sql`${left.sql} ${sign} ${raw(BigInt(constant).toString())}`;
  }
  if (right.type === 'number' && /^-?\d+$/.test(constant) && !Number.isSafeInteger(Number(constant))) {
    refuse(
      'This number has too many digits to be compared exactly. Bigints are stored as text: put it in quotes.',
    );
  }
  return undefined;
}

function compareAlike(
  fn: SqlFunctions,
  operator: Operator,
  left: Operand,
  right: Operand,
  refuse: Refuse,
): Sql {
  const exactText = (operand: Operand): Sql | undefined => {
    const text = asText(fn, operand);
    return text && fn.exact(text);
  };
  for (const view of [exactText, (operand: Operand) => asNumber(fn, operand), asFlag]) {
    const [a, b] = [view(left), view(right)];
    if (a && b) return sql`${a} ${raw(SIGNS[operator])} ${b}`;
  }
  const types = [left.type, right.type];
  const fix = types.includes('object')
    ? 'Name a value inside it, as in meta/statusCode.'
    : types.includes('time')
      ? 'Write a time without quotes, as in 2024-01-31T09:30:00Z, or a day as 2024-01-31.'
      : 'Give both sides the same type.';
  return refuse(`Comparing ${describe(left)} with ${describe(right)} is not supported. ${fix}`);
}
