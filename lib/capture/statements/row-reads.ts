import { AuditRecordError } from '../../entry/errors.js';
import { errorCode, type Connection } from '../../storage/dialect.js';
import { BATCH_ROWS, type Row, type TablePlan } from '../plan/table-plan.js';
import type { RowPair, Spill } from './spill.js';
import type { ChangeBatch } from './statement.js';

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
  if (!hint || withoutPrimaryIndex.has(table)) return read('');
  try {
    return await read(` ${hint}`);
  } catch (error) {
    // The misspelling is MySQL's.
    if (errorCode(error) !== 'ER_KEY_DOES_NOT_EXITS') throw error;
    withoutPrimaryIndex.add(table);
    return read('');
  }
}

/** Rows by primary key, with one condition for each. Where the key is all that is read, InnoDB scans even against a hint. */
export async function readByKey(
  connection: Connection,
  table: TablePlan,
  keys: string | readonly string[],
): Promise<Row[]> {
  const rows: Row[] = [];
  for (const batch of inBatches([keys].flat())) {
    await withKeyHint(table, (hint) => {
      const select = (where: string): string =>
        `SELECT ${table.selectList} FROM ${table.path}${hint} WHERE ${where}${table.dialect.lock('update')}`;
      const oneByOne = hint && batch.length > 1 && table.columns.length === table.key.length;
      const text = oneByOne ? `(${batch.map(select).join(') UNION ALL (')})` : select(anyOf(batch));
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
}

/** Reads watched rows again after the statement. One that is gone has been deleted. */
export async function* reread(
  connection: Connection,
  watches: readonly Watch[],
): AsyncGenerator<ChangeBatch> {
  for (const { table, rows, cascaded } of watches) {
    if (!table.isRecorded) continue;
    for (const batch of rows.batches())
      yield { table, cascaded, pairs: await pairUp(connection, table, batch) };
  }
}

async function pairUp(connection: Connection, table: TablePlan, batch: RowPair[]): Promise<RowPair[]> {
  const found = new Map<string, Row>();
  const find = async (rows: Row[]): Promise<void> => {
    for (const row of await readByKey(
      connection,
      table,
      rows.map((row) => table.matchingKeys([row])),
    ))
      found.set(table.identity(row), row);
  };
  const claim = (row: Row): Row | null => {
    const identity = table.identity(row);
    const match = found.get(identity) ?? null;
    found.delete(identity);
    return match;
  };

  await find(batch.map(([before, expected]) => expected ?? before!));
  const pairs = batch.map(([before, expected]): RowPair => [before, claim(expected ?? before!)]);
  let astray = pairs.filter(([before, after], index) => {
    const expected = batch[index]![1];
    return !after && expected && table.identity(expected) !== table.identity(before!);
  });
  if (!astray.length) return pairs;

  // The database may have stored the new key in another spelling, or not changed it after all.
  if (astray.length === 1 && found.size === 1) astray[0]![1] = [...found.values()][0]!;
  astray = astray.filter(([, after]) => !after);
  if (astray.length) await find(astray.map(([before]) => before!));
  for (const pair of astray) {
    pair[1] = claim(pair[0]!);
    if (pair[1]) continue;
    throw new AuditRecordError(
      `A row of ${table.path} could not be found again after its primary key changed. Set the key to a value, or to an expression that gives the same result each time.`,
    );
  }
  return pairs;
}
