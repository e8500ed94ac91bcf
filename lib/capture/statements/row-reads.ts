import { AuditRecordError } from '../../entry/errors.js';
import { errorCode, type Connection } from '../../storage/dialect.js';
import { BATCH_ROWS, type Row, type TablePlan } from '../plan/table-plan.js';
import type { RowPair, Spill } from './spill.js';
import type { Bound, ChangeBatch } from './statement.js';

export function* inBatches<T>(items: readonly T[]): Generator<T[]> {
  for (let start = 0; start < items.length; start += BATCH_ROWS) yield items.slice(start, start + BATCH_ROWS);
}

export function anyOf(conditions: readonly string[]): string {
  return `(${conditions.join(') OR (')})`;
}

/** An entity must name a primary column, but its table may have no such index. */
const withoutPrimaryIndex = new WeakSet<TablePlan>();

/** Left to itself, InnoDB scans a small table and locks all of it. `read` puts the hint after the table's name. */
export async function withKeyHint<T>(table: TablePlan, read: (hint: string) => Promise<T>): Promise<T> {
  const hint = table.dialect.forceIndex().render(String);
  if (!hint || withoutPrimaryIndex.has(table.declared)) return read('');
  try {
    return await read(` ${hint}`);
  } catch (error) {
    // The misspelling is MySQL's.
    if (errorCode(error) !== 'ER_KEY_DOES_NOT_EXITS') throw error;
    withoutPrimaryIndex.add(table.declared);
    return read('');
  }
}

/**
 * A locking read. Row-level security holds one to the UPDATE policies, and so leaves out rows that a delete or a
 * cascade reaches. There, the rows are locked as far as they can be, and then read.
 */
export async function readLocked(
  connection: Connection,
  { table, lock, list = table.selectList }: { table: TablePlan; lock: string; list?: string },
  select: (list: string, lock: string) => Bound,
  onRow: (row: Row) => void,
): Promise<void> {
  if (!table.access?.hidesRows) return connection.each(...select(list, lock), onRow);
  if (lock) await connection.each(...select('1', lock), () => undefined);
  return connection.each(...select(list, ''), onRow);
}

/** Rows that the transaction has locked, by primary key, with one condition for each. Where the key is all that is read, InnoDB scans even against a hint. */
export async function readByKey(
  connection: Connection,
  table: TablePlan,
  keys: string | readonly string[],
): Promise<Row[]> {
  const rows: Row[] = [];
  const { allRows } = table.dialect;
  for (const batch of inBatches([keys].flat())) {
    await withKeyHint(table, (hint) => {
      const select = (where: string): string =>
        `SELECT ${table.selectList} FROM ${table.path}${hint} WHERE ${where}${allRows}${table.dialect.lock('read')}`;
      const oneByOne = hint && batch.length > 1 && table.columns.length === table.key.length;
      const text = oneByOne ? `(${batch.map(select).join(') UNION ALL (')})${allRows}` : select(anyOf(batch));
      return connection.each(text, [], (row) => rows.push(row));
    });
  }
  return rows;
}

/**
 * Rows that were read and locked before a statement, each with the row it is expected to become if
 * one of its keys is being changed.
 */
export interface Watch {
  table: TablePlan;
  rows: Spill;
  cascaded?: boolean;
  /** A row that cannot be found again is hidden, and not deleted. */
  stays?: boolean | undefined;
  /** The statement has passed over some of the rows, which then keep their keys. */
  isPartial?: boolean;
  /** Why the rows could not be read. */
  failure?: Error;
}

/** Reads watched rows again after the statement. One that is gone has been deleted. */
export async function* reread(
  connection: Connection,
  watches: readonly Watch[],
): AsyncGenerator<ChangeBatch> {
  for (const { table, rows, cascaded, stays, isPartial, failure } of watches) {
    if (failure) throw failure;
    if (!table.isRecorded) continue;
    for (const batch of rows.batches()) {
      const { pairs, astray } = await pairUp(
        connection,
        table,
        isPartial ? await withStayers(connection, table, batch) : batch,
      );
      if (astray) {
        throw new AuditRecordError(
          `A row of ${table.path} could not be found again after its primary key changed. Set the key to a value, or to an expression that gives the same result each time.`,
        );
      }
      if (stays && pairs.some(([, after]) => !after)) {
        throw new AuditRecordError(
          `Row-level security hides a row of ${table.path} after this update, so its new values cannot be recorded. Add a SELECT policy that admits it.`,
        );
      }
      yield { table, cascaded, pairs };
    }
  }
}

/** A row that is still there as it was has not moved, unless another was to take its place. */
async function withStayers(connection: Connection, table: TablePlan, batch: RowPair[]): Promise<RowPair[]> {
  const pairs = batch.map((pair): RowPair => [...pair]);
  let movers = pairs.filter(
    ([before, expected]) => expected && table.identity(expected) !== table.identity(before!),
  );
  const rows = await readByKey(
    connection,
    table,
    movers.map(([before]) => table.matchingKeys([before!])),
  );
  const present = new Set(rows.map((row) => JSON.stringify(row)));
  for (let left = 0; left !== movers.length; movers = movers.filter(([, expected]) => expected)) {
    left = movers.length;
    const targets = new Set(movers.map(([, expected]) => table.identity(expected!)));
    for (const pair of movers)
      if (!targets.has(table.identity(pair[0]!)) && present.has(JSON.stringify(pair[0]))) pair[1] = null;
  }
  return pairs;
}

/** Each row with what it is now. It is `astray` if a row's key has changed to one that could not be foreseen. */
export async function pairUp(
  connection: Connection,
  table: TablePlan,
  all: RowPair[],
): Promise<{ pairs: RowPair[]; astray: boolean }> {
  const distinct = new Set(
    byIdentity(
      table,
      all.map(([before]) => before!),
    ).values(),
  );
  const batch = all.filter(([before]) => distinct.has(before!));
  const read = (rows: Row[]): Promise<Row[]> =>
    readByKey(
      connection,
      table,
      rows.map((row) => table.matchingKeys([row])),
    );
  const claimed = new Set<string>();
  const claim = (row: Row | undefined): Row | null =>
    row && claimed.size !== claimed.add(table.identity(row)).size ? row : null;

  const wanted = batch.map(([before, expected]) => expected ?? before!);
  const found = byIdentity(table, await read(wanted));
  const pairs = batch.map(([before], at): RowPair => [before, claim(found.get(table.identity(wanted[at]!)))]);
  const lost = [...pairs.keys()].filter(
    (at) => !pairs[at]![1] && table.identity(wanted[at]!) !== table.identity(pairs[at]![0]!),
  );
  // The database may have stored the new key in another spelling, or not changed it after all.
  for (const at of lost) if (claimed.size < found.size) pairs[at]![1] = claim((await read([wanted[at]!]))[0]);
  for (const at of lost)
    if (!(pairs[at]![1] ??= claim((await read([pairs[at]![0]!]))[0]))) return { pairs, astray: true };
  return { pairs, astray: false };
}

/** Rows that share a key are one record only if they are alike, as those of a view over a join may be. */
function byIdentity(table: TablePlan, rows: Row[]): Map<string, Row> {
  const found = new Map<string, Row>();
  for (const row of rows) {
    if (found.get(table.identity(row))?.some((cell, at) => cell !== row[at])) {
      throw new AuditRecordError(
        `Several rows of ${table.path} share a primary key, so their changes cannot be told apart. Give the entity all the columns that identify a row as its key.`,
      );
    }
    found.set(table.identity(row), row);
  }
  return found;
}
