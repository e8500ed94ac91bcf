import { AuditRecordError } from '../../entry/errors.js';
import type { Connection } from '../../storage/dialect.js';
import type { Row, TablePlan } from '../plan/table-plan.js';
import { watchCascades } from './cascades.js';
import { GivenValues } from './given-values.js';
import { followedColumns } from './matching-rows.js';
import { anyOf, inBatches, reread, type Watch } from './row-reads.js';
import {
  affectedRows,
  batchesOf,
  concatenated,
  type InsertStatement,
  type QueryResult,
  type Workbench,
  type Written,
} from './statement.js';
import { tentatively } from './tentatively.js';
import { UnknownKeys } from './unknown-keys.js';

export function overwrittenKeys({ table, overwrites }: InsertStatement): number[] {
  return followedColumns(table).filter((at) => overwrites.includes(table.columns[at]!.metadata.databaseName));
}

interface Scan {
  table: TablePlan;
  conditions: readonly string[];
  lock: boolean;
}

async function scan(
  connection: Connection,
  { table, conditions, lock }: Scan,
  onRow: (row: Row) => void,
): Promise<void> {
  for (const batch of inBatches(conditions)) {
    await connection.each(table.select(anyOf(batch), lock ? table.lock('update') : ''), [], onRow);
  }
}

/**
 * Reads and locks the rows that an upsert could overwrite, and those that would change along with them.
 * Call `watches` once it has run; the table's own comes first.
 */
export async function watchConflicts(
  statement: InsertStatement,
  bench: Workbench,
  conditions: readonly string[],
): Promise<{ watches: () => Promise<Watch[]>; known: Set<string> }> {
  const { table } = statement;
  const unknown = new UnknownKeys(table, bench);
  const expect = new GivenValues(statement, bench.strategy).expectation(
    overwrittenKeys(statement),
    unknown.placeholder,
  );
  const root = { table, rows: bench.spill() };
  const known = new Set<string>();
  const moved: string[] = [];
  await scan(bench.connection, { table, conditions, lock: true }, (row) => {
    if (known.size === known.add(table.identity(row)).size) return;
    const expected = expect(row);
    if (expected) moved.push(table.identity(expected));
    root.rows.push([row, expected]);
  });
  for (const identity of moved) known.add(identity);
  const children = await watchCascades(bench, root, 'update');
  return { watches: () => unknown.fill([root, ...children], known), known };
}

/** Runs the statement. `inserted` is how many rows it added, where that is needed and can be known. */
export type CountedSend = () => Promise<{ result: QueryResult; inserted?: number }>;

async function countedSend({ table }: InsertStatement, bench: Workbench): ReturnType<CountedSend> {
  const result = await bench.send();
  const inserted = affectedRows(result);
  return inserted || !table.access?.isDiverted ? { result, inserted } : { result };
}

/**
 * Where there is no RETURNING and the statement does not tell which rows it makes: the rows that it could
 * concern are read before and after. If another transaction gets in between, the counts disagree and
 * it is done again, in the end with the whole table locked.
 */
export async function comparedInsert(
  statement: InsertStatement,
  bench: Workbench,
  send: CountedSend = () => countedSend(statement, bench),
): Promise<Written> {
  const candidates = new GivenValues(statement, bench.strategy).candidates();
  const isUpsert = statement.onConflict === 'update';
  for (const [conditions, lock] of [
    // Locking keys that do not exist yet would let two inserts deadlock.
    [candidates, isUpsert],
    [candidates, true],
    [['1 = 1'], true],
  ] as const) {
    const once = (): Promise<Written | undefined> =>
      tentatively(bench, () => attempt(statement, bench, { table: statement.table, conditions, lock }, send));
    const written = await ((lock ? undefined : bench.strategy.despiteSnapshot?.(bench.connection, once)) ??
      once());
    if (written) return written;
  }
  throw new AuditRecordError(
    `The rows that this insert added to ${statement.table.path} could not be told apart from those of other transactions. Try it again, or give the rows their keys.`,
  );
}

async function attempt(
  statement: InsertStatement,
  bench: Workbench,
  before: Scan,
  send: CountedSend,
): Promise<Written | undefined> {
  const { table } = statement;
  const { connection } = bench;
  const { counter, someCounted } = new GivenValues(statement, bench.strategy);
  const after = { ...before, conditions: [...before.conditions] };
  if (counter && someCounted) {
    const lock = before.lock && statement.onConflict !== 'update' ? table.lock('update') : '';
    await connection.each(`SELECT MAX(${counter.name}) FROM ${table.path}${lock}`, [], ([highest]) => {
      after.conditions.push(highest === null ? '1 = 1' : `${counter.name} > ${counter.literal(highest!)}`);
    });
  }

  const conflicts =
    statement.onConflict === 'update' ? await watchConflicts(statement, bench, before.conditions) : undefined;
  const known = conflicts?.known ?? new Set<string>();
  if (!conflicts) await scan(connection, before, (row) => known.add(table.identity(row)));

  const { result, inserted } = await send();
  const watches = (await conflicts?.watches()) ?? [];
  const created = bench.spill();
  await scan(connection, after, (row) => {
    if (known.size !== known.add(table.identity(row)).size) created.push([null, row]);
  });
  if (inserted !== undefined && inserted !== created.size) return undefined;
  return { result, changes: concatenated(reread(connection, watches), batchesOf(table, created)) };
}
