import { randomUUID } from 'node:crypto';
import { addTo } from '../../entry/grouping.js';
import type { Cell } from '../../storage/dialect.js';
import { pick, type Row, type TablePlan } from '../plan/table-plan.js';
import { inBatches, type Watch } from './row-reads.js';
import type { Workbench } from './statement.js';

/**
 * The keys that an upsert overwrites with values of the database's choosing, such as the next id. A
 * placeholder stands for each while the cascades are followed, and is filled in after the statement.
 */
export class UnknownKeys {
  private readonly pending = new Map<Cell, { existing: Row; key: number[]; at: number }>();

  constructor(
    private readonly table: TablePlan,
    private readonly bench: Workbench,
  ) {}

  readonly placeholder = (existing: Row, key: number[], at: number): Cell => {
    const cell = randomUUID();
    this.pending.set(cell, { existing, key, at });
    return cell;
  };

  /** The watches with the real keys. The rows that have moved are added to `known`. */
  async fill(watches: Watch[], known: Set<string>): Promise<Watch[]> {
    if (!this.pending.size) return watches;
    const { table, bench } = this;
    const cells = new Map<Cell, Cell>();
    const rowsByKey = await this.readMoved();
    for (const [placeholder, { existing, key, at }] of this.pending) {
      const found = rowsByKey.get(this.label(existing, key)) ?? [];
      // Under a partial index, other rows have these values too.
      const now =
        found.find((row) => !known.has(table.identity(row))) ??
        found.find((row) => table.identity(row) === table.identity(existing)) ??
        existing;
      cells.set(placeholder, now[at]!);
    }
    const filled = watches.map((watch) => {
      const rows = bench.spill();
      for (const batch of watch.rows.batches()) {
        for (const [before, expected] of batch)
          rows.push([before, expected?.map((cell) => (cells.has(cell) ? cells.get(cell)! : cell)) ?? null]);
      }
      return { ...watch, rows };
    });
    for (const batch of filled[0]!.rows.batches())
      for (const [, expected] of batch) if (expected) known.add(table.identity(expected));
    return filled;
  }

  private label(row: Row, key: number[]): string {
    return `${key.join()}:${this.table.identity(row, key)}`;
  }

  /** The rows that now have the values on which the pending ones conflicted. */
  private async readMoved(): Promise<Map<string, Row[]>> {
    const { table } = this;
    const pending = [...this.pending.values()];
    const found = new Map<string, Row[]>();
    for (const key of new Set(pending.map((each) => each.key))) {
      const tuples = pending.filter((each) => each.key === key).map(({ existing }) => pick(existing, key));
      for (const batch of inBatches(tuples)) {
        const text = table.select(table.matching(key, batch), table.lock('update', true));
        await this.bench.connection.each(text, [], (row) => {
          addTo(found, this.label(row, key), row);
        });
      }
    }
    return found;
  }
}
