import { entityIdText, keyParts } from '../capture/plan/entity-id.js';
import { blindSpot, readable } from '../capture/plan/table-access.js';
import { BATCH_ROWS, pick, type Row, type TablePlan } from '../capture/plan/table-plan.js';
import { inBatches, withKeyHint } from '../capture/statements/row-reads.js';
import { AuditInputError } from '../entry/errors.js';
import { addTo } from '../entry/grouping.js';
import type { Connection } from '../storage/dialect.js';
import type { Page } from '../storage/tables/paging.js';
import { sortedIds } from './rewind.js';
import type { StoredValues } from './stored-values.js';
import type { LinkTable } from './subject-table.js';

const PAGE_LENGTH = 4_000_000;

/** `free` locks what no one else has locked, and leaves out the rest. */
export type Lock = 'none' | 'wait' | 'free';

export function decoded(table: TablePlan, row: Row, positions: readonly number[]): unknown[] {
  return positions.map((at) => table.columns[at]!.decode(row[at]!));
}

/** The id at the far end of a link, as entries show it. */
export function linkedId(table: LinkTable, row: Row): unknown {
  const parts = decoded(table, row, table.junction.otherColumns);
  return parts.length === 1 ? parts[0] : parts;
}

export function linkedIds(table: LinkTable, rows: readonly Row[] = []): unknown[] {
  return sortedIds(rows.map((row) => linkedId(table, row)));
}

/** Reads the application's tables as entries show them. */
export class LiveRows {
  constructor(
    private readonly connection: Connection,
    private readonly stored: StoredValues,
  ) {}

  /** The next rows in the order of the primary key. Those that come when the page is full are let go. */
  async after(table: TablePlan, last: Row | undefined, limit: number): Promise<Page<Row>> {
    const keys = table.key.map((at) => {
      const column = table.columns[at]!;
      // Unqualified, the name would be that of the select list, where PostgreSQL has text.
      const name = table.dialect.sortable?.(column.shape, `t.${column.name}`) ?? `t.${column.name}`;
      return { name, value: last && column.literal(last[at]!) };
    });
    const beyond = keys.reduceRight(
      (rest, { name, value }) =>
        rest ? `${name} >= ${value} AND (${name} > ${value} OR (${rest}))` : `${name} > ${value}`,
      '',
    );
    const order = keys.map(({ name }) => name).join(', ');
    const items: Row[] = [];
    let [count, kept, length] = [0, 0, 0];
    await this.each(table, `t${last ? ` WHERE ${beyond}` : ''} ORDER BY ${order} LIMIT ${limit}`, (row) => {
      count++;
      length += row.reduce<number>((sum, cell) => sum + String(cell).length + 16, 0);
      if (kept >= PAGE_LENGTH) return;
      items.push(row);
      kept = length;
    });
    const nextSize = Math.max(1, Math.min(BATCH_ROWS, Math.floor((PAGE_LENGTH * count) / (length || 1))));
    return { items, isLast: items.length === count && count < limit, nextSize };
  }

  /** The rows that have these `entityId`s, by id. */
  byId(table: TablePlan, ids: readonly string[], lock: Lock = 'none'): Promise<Map<string, Row>> {
    return this.lookUp(table, ids, lock);
  }

  /** Those of the ids that a row has. It reads nothing but keys. */
  async presentIds(table: TablePlan, ids: readonly string[]): Promise<Set<string>> {
    return new Set((await this.lookUp(table, ids, 'none', table.keyList)).keys());
  }

  /** The rows of a many-to-many table that belong to these rows, by their `entityId`. */
  async links(table: LinkTable, owners: readonly Row[], lock: Lock = 'none'): Promise<Map<string, Row[]>> {
    const { subject, subjectColumns } = table.junction;
    const key = subject.keyFields.map(({ at }) => at);
    const where = table.matching(
      subjectColumns,
      owners.map((row) => pick(row, key)),
    );
    const found = new Map<string, Row[]>();
    for (const row of await this.select(table, `WHERE ${where}${table.dialect.allRows}`, lock))
      addTo(found, entityIdText(subject.keyFields, decoded(table, row, subjectColumns)), row);
    return found;
  }

  private async lookUp(
    table: TablePlan,
    ids: readonly string[],
    lock: Lock,
    list?: string,
  ): Promise<Map<string, Row>> {
    const entity = table.entities[0]!;
    const found = new Map<string, Row>();
    for (const batch of inBatches(ids)) {
      const conditions = batch.map((id) => {
        const parts = keyParts(entity, id);
        const each =
          parts && entity.keyFields.map(({ column }, at) => this.stored.matches(column, parts[at]));
        return `(${each?.join(' AND ') ?? '1 = 0'})`;
      });
      const rows = await withKeyHint(table, (hint) =>
        this.select(table, `${hint} WHERE ${conditions.join(' OR ')}${table.dialect.allRows}`, lock, list),
      );
      for (const row of rows) {
        const id = entity.entityId(row);
        const other = lock === 'wait' && found.get(id);
        // Only a caller that is going to write waits for the lock.
        if (other && table.identity(other) !== table.identity(row)) {
          throw new AuditInputError(
            `Several rows of ${table.path} have the entityId ${JSON.stringify(id)}, since entries keep times to the millisecond. Change the row yourself.`,
          );
        }
        found.set(id, row);
      }
    }
    return found;
  }

  /** A column that the table lacks reads as null. */
  private async presentColumns(table: TablePlan): Promise<string> {
    const seen = await readable(this.connection, table);
    return (blindSpot(seen) ? table : seen).selectList;
  }

  private async select(table: TablePlan, rest: string, lock: Lock = 'none', list?: string): Promise<Row[]> {
    const locking = lock === 'none' ? '' : table.dialect.forUpdate(lock === 'free').render(String);
    const rows: Row[] = [];
    await this.each(table, `${rest} ${locking}`, (row) => rows.push(row), list);
    return rows;
  }

  private async each(
    table: TablePlan,
    rest: string,
    onRow: (row: Row) => void,
    list?: string,
  ): Promise<void> {
    const cells = list ?? (await this.presentColumns(table));
    await this.connection.each(`SELECT ${cells} FROM ${table.path} ${rest}`, [], onRow);
  }
}
