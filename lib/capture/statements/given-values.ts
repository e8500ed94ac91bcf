import { types } from 'node:util';
import type { Cell } from '../../storage/dialect.js';
import type { Column } from '../plan/column.js';
import { pick, type Row, type TablePlan } from '../plan/table-plan.js';
import type { CaptureStrategy, InsertStatement, UniqueKey } from './statement.js';

/** A Date as the driver would write it into this column. */
export function timeCell(column: Column, date: Date): string {
  const [hours = 0, minutes = 0] = column.zone.length > 1 ? column.zone.slice(1).split(':').map(Number) : [];
  const east = column.zone
    ? (column.zone.startsWith('-') ? -1 : 1) * (hours * 60 + minutes)
    : -date.getTimezoneOffset();
  return new Date(date.getTime() + east * 60_000).toISOString().slice(0, 23).replace('T', ' ');
}

/** A condition on one row of an INSERT. */
export interface Match {
  sql: string;
  /** It holds for the row with these values and for no other. If not, it holds for that row and maybe more. */
  exact: boolean;
}

/** What can be told about the rows of an INSERT from the values that it gives. */
export class GivenValues {
  readonly table: TablePlan;
  /** The auto-increment column of the primary key. */
  readonly counter: Column | undefined;
  private readonly rows: number[];

  constructor(
    private readonly statement: InsertStatement,
    private readonly strategy: CaptureStrategy,
  ) {
    const table = (this.table = statement.table);
    this.rows = Array.from({ length: statement.rowCount ?? 1 }, (_, row) => row);
    this.counter = table.key
      .map((at) => table.columns[at]!)
      .find(({ metadata }) => metadata.isGenerated && metadata.generationStrategy !== 'uuid');
  }

  /** Whether the database picks the row's id. */
  isCounted(row: number): boolean {
    if (!this.counter) return false;
    const value = this.statement.given(this.counter.metadata, row);
    return (
      value === undefined ||
      value === null ||
      (this.strategy.countsFromZero === true && this.counter.cellFor(value) === '0')
    );
  }

  get allCounted(): boolean {
    return this.rows.every((row) => this.isCounted(row));
  }

  get someCounted(): boolean {
    return this.rows.some((row) => this.isCounted(row));
  }

  /** For each row, the condition on its primary key; undefined unless all of them are exact. */
  exactKeys(): string[] | undefined {
    const matches = this.rows.map((row) =>
      this.isCounted(row) ? undefined : this.match(this.table.metadata.primaryColumns, row),
    );
    return matches.every((match) => match?.exact) ? matches.map((match) => match!.sql) : undefined;
  }

  cells(positions: readonly number[], row: number): (Cell | undefined)[] {
    return positions.map((at) => {
      const column = this.table.columns[at]!;
      return column.cellFor(this.statement.given(column.metadata, row));
    });
  }

  /** Conditions that together cover the rows that are inserted with a given key and, for an upsert, those they could collide with. */
  candidates(): string[] {
    const { primaryColumns } = this.table.metadata;
    const keys = this.statement.onConflict === 'update' ? this.statement.uniqueKeys : [primaryColumns];
    const conditions = new Set<string>();
    for (const row of this.rows) {
      for (const key of keys) {
        if (this.isCounted(row) && key.includes(this.counter!.metadata)) continue;
        const match = this.match(key, row);
        if (match?.sql === '') return ['1 = 1'];
        if (match) conditions.add(match.sql);
      }
    }
    return [...conditions];
  }

  /**
   * For an upsert that overwrites these columns: what an existing row is expected to become. `unknown`
   * stands in for a cell that only the database can tell, and is given the key on which the row conflicts.
   */
  expectation(
    overwritten: readonly number[],
    unknown: (existing: Row, key: number[], at: number) => Cell,
  ): (existing: Row) => Row | null {
    const { table } = this;
    if (!overwritten.length) return () => null;
    const keys = this.statement.uniqueKeys
      .map((key) => key.map((column) => table.position(column?.databaseName)))
      .filter((key) => !key.includes(-1));
    const label = (key: number[], cells: unknown[]): string => JSON.stringify([key, cells.map(String)]);
    const givers = new Map(
      this.rows.flatMap((row) => keys.map((key) => [label(key, this.cells(key, row)), row] as const)),
    );
    return (existing) => {
      const giver = (key: number[]): number | undefined => givers.get(label(key, pick(existing, key)));
      const key = keys.find((each) => !pick(existing, each).includes(null) && giver(each) !== undefined);
      if (!key) return null;
      const expected = [...existing];
      this.cells(overwritten, giver(key)!).forEach((cell, index) => {
        const at = overwritten[index]!;
        expected[at] = cell === undefined ? unknown(existing, key, at) : cell;
      });
      return expected;
    };
  }

  /** Undefined if a value is null, and so equal to nothing. The SQL is empty if no value is known. */
  private match(key: UniqueKey, row: number): Match | undefined {
    const parts: string[] = [];
    let exact = !key.includes(undefined);
    for (const metadata of key) {
      if (!metadata) continue;
      const column = this.table.keyColumn(metadata);
      const value = this.statement.given(metadata, row);
      const hasDefault = metadata.isGenerated || (metadata.default ?? metadata.asExpression ?? null) !== null;
      if (value === null || (value === undefined && !hasDefault && !metadata.isPrimary)) return undefined;
      const cell = column.cellFor(value);
      if (cell !== undefined) parts.push(`${column.name} = ${column.literal(cell)}`);
      else exact = false;
      if (types.isDate(value) && this.strategy.nearTime) parts.push(this.strategy.nearTime(column, value));
    }
    return { sql: parts.join(' AND '), exact };
  }
}
