import type { ArithmeticOperator, FunctionName } from '../../odata/syntax/tree.js';
import type { SqlFunctions } from '../sql-functions.js';
import { raw, sql, type Sql } from '../sql.js';
import { inCase } from '../text-pattern.js';
import { matchCased, type Refuse } from './comparison.js';
import { asNumber, asText, describe, type Operand } from './operand.js';

/** Where each part is in `YYYY-MM-DDTHH:mm:ss`. */
const TIME_PARTS = {
  year: '1, 4',
  month: '6, 2',
  day: '9, 2',
  hour: '12, 2',
  minute: '15, 2',
  second: '18, 2',
};

const SUPPORTED =
  'contains, startswith, endswith, tolower, toupper, length, indexof, substring, concat, trim, ' +
  'year, month, day, hour, minute, second, date and now';

export function textConstant(fn: SqlFunctions, constant: string): Operand {
  return { type: 'text', sql: fn.text(constant), constant };
}

export function compileCall(fn: SqlFunctions, name: FunctionName, args: Operand[], refuse: Refuse): Operand {
  const first = args[0]!;
  const wrong = (at: number, wanted: string): never =>
    refuse(`${name}() is not supported on ${describe(args[at]!)}. Give it ${wanted}.`);
  const text = (at: number): Sql => asText(fn, args[at]!) ?? wrong(at, 'text');
  const count = (at: number, plus: number): Sql => {
    const arg = args[at]!;
    const isCount = arg.type === 'number' && /^\d{1,9}$/.test(arg.constant ?? '');
    return isCount ? raw(String(Number(arg.constant) + plus)) : wrong(at, 'a literal whole number from 0');
  };

  switch (name) {
    case 'contains':
    case 'startswith':
    case 'endswith': {
      const anchors = { atStart: name === 'startswith', atEnd: name === 'endswith' };
      if (first.type === 'cased')
        return { type: 'boolean', sql: matchCased(fn, first, args[1]!, anchors, refuse) };
      const [whole, part] = [text(0), text(1)];
      const tail = sql`SUBSTR(${whole}, ${fn.length(whole)} - ${fn.length(part)} + 1)`;
      const test = anchors.atEnd
        ? sql`${fn.exact(tail)} = ${fn.exact(part)}`
        : sql`${fn.position(whole, part)} ${raw(anchors.atStart ? '= 1' : '> 0')}`;
      return { type: 'boolean', sql: test };
    }
    case 'tolower':
    case 'toupper': {
      const to = name === 'tolower' ? 'lower' : 'upper';
      const constant = first.type === 'text' ? first.constant : undefined;
      return constant === undefined
        ? { type: 'cased', sql: text(0), to }
        : textConstant(fn, inCase(constant, to));
    }
    case 'length':
      return { type: 'number', sql: fn.length(text(0)), isWhole: true };
    case 'indexof':
      return { type: 'number', sql: sql`(${fn.position(text(0), text(1))} - 1)`, isWhole: true };
    case 'substring':
      return {
        type: 'text',
        sql: sql`SUBSTR(${text(0)}, ${count(1, 1)}${args[2] ? sql`, ${count(2, 0)}` : raw('')})`,
      };
    case 'concat':
      return { type: 'text', sql: fn.concat(text(0), text(1)) };
    case 'trim':
      return { type: 'text', sql: fn.trim(text(0)) };
    case 'now': {
      const start = Date.now();
      return { type: 'moment', span: { start, end: start + 1 }, isDay: false };
    }
    case 'date':
      return first.type === 'time' ? { type: 'time', isDay: true } : wrong(0, 'createdAt');
    case 'year':
    case 'month':
    case 'day':
    case 'hour':
    case 'minute':
    case 'second': {
      if (first.type !== 'time' || first.isDay) wrong(0, 'createdAt');
      const digits = raw(`SUBSTR(${fn.dialect.readTime('e.created_at')}, ${TIME_PARTS[name]})`);
      return { type: 'number', sql: fn.double(digits) };
    }
    default:
      return refuse(`${name}() is not supported on the audit trail. These are: ${SUPPORTED}.`);
  }
}

/** The range of literals in arithmetic. With few operators, no result can then overflow. */
const LARGEST = 1e30;

export function compileArithmetic(
  fn: SqlFunctions,
  operator: ArithmeticOperator,
  [left, right]: [Operand, Operand],
  refuse: Refuse,
): Operand {
  if (operator === 'div' || operator === 'mod') {
    refuse(`"${operator}" is not supported on the audit trail. Use "add", "sub", "mul" or "divby".`);
  }
  if (left.type === 'moment' && right.type === 'duration' && (operator === 'add' || operator === 'sub')) {
    const shift = operator === 'add' ? right.ms : -right.ms;
    return {
      type: 'moment',
      span: { start: left.span.start + shift, end: left.span.end + shift },
      isDay: false,
    };
  }
  const [a, b] = [left, right].map((operand) => {
    const size = operand.type === 'number' ? Math.abs(Number(operand.constant ?? 0)) : 0;
    if (size > LARGEST || (size > 0 && size < 1 / LARGEST)) {
      refuse(`A number in arithmetic must lie between ${1 / LARGEST} and ${LARGEST}, or be 0.`);
    }
    const value =
      asNumber(fn, operand, false) ??
      refuse(`"${operator}" is not supported on ${describe(operand)}. Use numbers, or now() and a duration.`);
    return fn.double(value);
  }) as [Sql, Sql];
  if (operator === 'divby') return { type: 'number', sql: sql`(${a} / NULLIF(${b}, 0))` };
  return { type: 'number', sql: sql`(${a} ${raw({ add: '+', sub: '-', mul: '*' }[operator])} ${b})` };
}
