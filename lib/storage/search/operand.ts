import { TEXT_FIELDS } from '../../entry/audit-entry.js';
import { JSON_FIELDS, type JsonField } from '../../entry/entry-row.js';
import type { TimeSpan } from '../../entry/instant.js';
import { entitySchema, type ODataSchema } from '../../odata/schema/entity-schema.js';
import { columnOf, isName } from '../layout.js';
import type { SqlFunctions } from '../sql-functions.js';
import { raw, sql, type Sql } from '../sql.js';
import type { LetterCase } from '../text-pattern.js';
import { jsonAt, jsonBoolean, jsonNumber, jsonText } from './json-values.js';

/** A part of a filter or an ordering, with what is known of its type. `constant` is set for a literal. */
export type Operand =
  | { type: 'null' }
  | { type: 'text'; sql: Sql; constant?: string; isColumn?: boolean; isShort?: boolean }
  /** The result of tolower() or toupper(). `sql` is the text before the conversion. */
  | { type: 'cased'; sql: Sql; to: LetterCase }
  /** `isWhole` is a 64-bit integer. Any other number is a double. */
  | { type: 'number'; sql: Sql; constant?: string; isWhole?: boolean }
  /** `sql` is a condition, for which NULL means false. */
  | { type: 'boolean'; sql: Sql }
  /** `createdAt`, or its day. */
  | { type: 'time'; isDay: boolean }
  | { type: 'moment'; span: TimeSpan; isDay: boolean }
  | { type: 'duration'; ms: number }
  /** A value inside one of the JSON fields, as JSON text. Its type differs from row to row. */
  | { type: 'json'; sql: Sql }
  /** One of the JSON fields as a whole. */
  | { type: 'object'; sql: Sql };

const column = (name: string, isShort: boolean): Operand => ({
  type: 'text',
  sql: raw(name),
  isColumn: true,
  isShort,
});

const FIELDS = new Map<string, Operand>([
  ['id', { type: 'number', sql: raw('e.id'), isWhole: true }],
  ['createdAt', { type: 'time', isDay: false }],
  ...TEXT_FIELDS.map((field) => [field, column(`e.${columnOf(field)}`, isName(field))] as const),
  ['chained', { type: 'boolean', sql: raw('e.chained') }],
  ['sequence', { type: 'number', sql: raw('c.seq'), isWhole: true }],
  ['prevHash', column('c.prev_hash', true)],
  ['hash', column('c.hash', true)],
]);

/** The fields of an entry that a `filter` or an `orderBy` may name. */
export const auditEntrySchema: ODataSchema = entitySchema(
  ...FIELDS.keys(),
  ...JSON_FIELDS.map((field) => `${field}/*`),
);

/** For a path that the schema has passed. */
export function fieldOperand(fn: SqlFunctions, [name, ...path]: readonly string[]): Operand {
  const field = name as JsonField;
  if (path.length) return { type: 'json', sql: jsonAt(fn, field, path) };
  return FIELDS.get(field) ?? { type: 'object', sql: raw(`e.${columnOf(field)}`) };
}

// Each of these is undefined if the operand can never have that type, and null in the rows where it has another.

export function asText(fn: SqlFunctions, operand: Operand): Sql | undefined {
  if (operand.type === 'json') return jsonText(fn, operand.sql);
  return operand.type === 'text' ? operand.sql : undefined;
}

export function asNumber(fn: SqlFunctions, operand: Operand, anySize = true): Sql | undefined {
  if (operand.type === 'json') return jsonNumber(fn, operand.sql, anySize);
  return operand.type === 'number' ? operand.sql : undefined;
}

/** As 1 or 0. */
export function asFlag(operand: Operand): Sql | undefined {
  if (operand.type === 'json') return jsonBoolean(operand.sql);
  return operand.type === 'boolean' ? sql`CASE WHEN ${operand.sql} THEN 1 ELSE 0 END` : undefined;
}

export function describe(operand: Operand): string {
  return {
    null: 'null',
    text: 'text',
    cased: 'the result of tolower() or toupper()',
    number: 'a number',
    boolean: 'true or false',
    time: 'a time',
    moment: 'a date or an instant',
    duration: 'a duration',
    json: 'a JSON value',
    object: 'a whole JSON object',
  }[operand.type];
}
