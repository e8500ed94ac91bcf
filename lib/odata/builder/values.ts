import { types } from 'node:util';
import { quote } from '../syntax/format.js';
import { scanLiteral } from '../syntax/literals.js';
import type { Expression, LiteralNode } from '../syntax/tree.js';
import { excerpt } from '../syntax/wording.js';
import { BaseTerm, NODE, isTerm, type Term } from './term.js';

/** The JavaScript values that have an OData literal. A `Date` is an instant in UTC. */
export type Scalar = string | number | bigint | boolean | Date | Uint8Array | null;

/** Literals of the types that JavaScript has no value for. Each checks its text. */
export const literal = Object.freeze({
  /** `literal.date('2024-01-31')` */
  date: (text: string): Term => typed(text, ['date'], 'a date such as 2024-01-31'),
  /** `literal.dateTimeOffset('2024-01-31T09:30:00+02:00')` */
  dateTimeOffset: (text: string): Term =>
    typed(text, ['dateTimeOffset'], 'an instant such as 2024-01-31T09:30:00Z'),
  /** `literal.timeOfDay('09:30:00')` */
  timeOfDay: (text: string): Term => typed(text, ['timeOfDay'], 'a time such as 09:30:00'),
  /** `literal.duration('P1DT2H')` */
  duration: (text: string): Term => typed(`duration${quote(text)}`, ['duration'], 'a duration such as P1D'),
  /** A GUID, which OData writes without quotes. */
  guid: (text: string): Term => typed(text, ['guid'], 'a GUID of 8-4-4-4-12 hexadecimal digits'),
  /** An exact number: `literal.decimal('19.90')` */
  decimal: (text: string): Term => typed(text, ['decimal', 'integer'], 'a decimal such as 19.90'),
  /** `literal.enum('Sales.Color', 'Red')` */
  enum: (typeName: string, member: string): Term =>
    typed(typeName + quote(member), ['enum'], "an enum value such as Sales.Color'Red'"),
});

function typed(text: string, allowed: readonly LiteralNode['type'][], wanted: string): Term {
  return new BaseTerm(read(String(text), allowed, wanted));
}

/** Goes through the parser's own scanner, so that no text can be more than one literal. */
function read(text: string, allowed: readonly LiteralNode['type'][], wanted: string): LiteralNode {
  const refuse = (): never => {
    throw new TypeError(`${excerpt(text)} is not valid here. Give ${wanted}.`);
  };
  const scanned = scanLiteral(text, 0, refuse);
  return scanned?.end === text.length && allowed.includes(scanned.node.type) ? scanned.node : refuse();
}

export function toNode(value: unknown): Expression {
  return isTerm(value) ? value[NODE] : toLiteral(value);
}

export function toLiteral(value: unknown): LiteralNode {
  const base = { kind: 'literal', position: 0 } as const;
  if (isTerm(value) && value[NODE].kind === 'literal') return value[NODE];
  if (value === null) return { ...base, type: 'null', value };
  if (typeof value === 'string') return { ...base, type: 'string', value };
  if (typeof value === 'boolean') return { ...base, type: 'boolean', value };
  if (typeof value === 'number' || typeof value === 'bigint') {
    return read(String(value).replace('Infinity', 'INF'), ['integer', 'decimal', 'double'], 'a number');
  }
  if (types.isDate(value)) {
    // JavaScript pads years outside 0 to 9999 to six digits and signs them; OData does neither.
    const text = Number.isNaN(value.getTime()) ? 'Invalid Date' : value.toISOString();
    return read(text.replace(/^(?:\+|(-))0{0,2}/, '$1'), ['dateTimeOffset'], 'a valid Date');
  }
  if (types.isUint8Array(value)) {
    return { ...base, type: 'binary', value: Buffer.from(value).toString('base64url') };
  }
  const what = value === undefined ? 'undefined' : `A value of type ${typeof value}`;
  throw new TypeError(
    `${what} has no OData literal. Give a string, number, bigint, boolean, Date, Uint8Array or null.`,
  );
}
