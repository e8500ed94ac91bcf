import { hasTimeZone } from '../capture/plan/column-kind.js';
import { arrayText, hstoreText } from '../capture/plan/column-text.js';
import type { Column } from '../capture/plan/column.js';
import type { TableDialect } from '../capture/plan/table-dialect.js';
import { timeCell } from '../capture/statements/given-values.js';
import { isRecord } from '../entry/checks.js';

/** Puts a text into a statement, as a literal or as a parameter. */
export type Bind = (text: string) => string;

const NUMBER = /^-?\d+(\.\d+)?$/;
const INSTANT = /^\d{4}-\d\d-\d\dT[\d:.]+Z$/;

/** Turns the values of entries back into SQL. They are as stored already, so no transformer runs. */
export class StoredValues {
  constructor(private readonly dialect: TableDialect) {}

  sql(column: Column, value: unknown, bind: Bind = (text) => this.dialect.literal(text)): string {
    if (value === null) return 'NULL';
    if (column.shape.isArray && Array.isArray(value))
      return bind(arrayText(value, (item) => this.text(column, item), column.kind === 'json'));
    if (column.kind === 'binary') return column.literal(value as string);
    if (column.kind === 'boolean') return this.dialect.truth(Boolean(value));
    const text = this.text(column, value);
    const special = this.dialect.fromText?.(column.shape, text, () => bind(text));
    if (special) return special;
    // MySQL would compare a quoted number as a float, and so confuse neighbouring bigints.
    if (['integer', 'bigint', 'decimal'].includes(column.kind) && NUMBER.test(text)) return text;
    if (typeof value !== 'string' || !INSTANT.test(value)) return bind(text);
    return this.dialect.fromInstant?.(column.shape, value, bind(text)) ?? bind(text);
  }

  /** The condition that a key column holds what an entry shows as this value. */
  matches(column: Column, value: unknown): string {
    const text = String(value);
    const { dialect } = this;
    if (column.kind === 'instant' && INSTANT.test(text)) {
      // An entry has milliseconds, and the column may have more, or on SQLite fewer.
      const [from, to] = [text, new Date(Date.parse(text) + 1).toISOString()].map((iso) =>
        this.sql(column, iso),
      );
      return (
        dialect.atMillisecond?.(column.name, from!) ?? `${column.name} >= ${from} AND ${column.name} < ${to}`
      );
    }
    if (column.isWidened && typeof value === 'number')
      return `${column.name} IN (${[value, Math.fround(value)].map((each) => each.toExponential()).join(', ')})`;
    return dialect.refuses?.(column.shape, text) ? '1 = 0' : `${column.name} = ${this.sql(column, value)}`;
  }

  /** An entity's value as an entry would show it, but with binary content whole, as hex. */
  fromEntity(column: Column, value: unknown): unknown {
    const persisted = column.persisted(value);
    if (persisted === null || persisted === undefined) return null;
    return Array.isArray(persisted) ? JSON.parse(JSON.stringify(persisted)) : column.keyValue(value);
  }

  private text(column: Column, value: unknown): string {
    const { type } = column.shape;
    if (type === 'hstore' && isRecord(value)) return hstoreText(value);
    if (column.kind === 'json') return JSON.stringify(value);
    if (column.kind === 'list' && Array.isArray(value)) return value.join(',');
    const text = String(value);
    const isWallClock = column.kind === 'instant' && INSTANT.test(text) && !hasTimeZone(type);
    return isWallClock ? timeCell(column, new Date(text)) : text;
  }
}
