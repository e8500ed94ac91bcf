import { AuditRecordError } from '../../entry/errors.js';
import { BATCH_ROWS, type Row, type TablePlan } from '../plan/table-plan.js';
import { watchCascades } from './cascades.js';
import { conditionOf, dependsOn, isByKey, withOrderApart } from './conditions.js';
import { readMatching } from './matching-rows.js';
import { pairUp, reread, type Watch } from './row-reads.js';
import type { RowPair } from './spill.js';
import {
  affectedRows,
  batchesOf,
  type CaptureStrategy,
  type ChangeBatch,
  type FilteredStatement,
  type QueryResult,
  type Workbench,
  type Written,
} from './statement.js';
import { tentatively } from './tentatively.js';

const ROUNDS = 3;

/** An UPDATE or DELETE on any database: read and lock its rows, send it, read them again. */
export async function lockedWrite(
  written: FilteredStatement,
  bench: Workbench,
  mayMeetHidden = false,
): Promise<Written> {
  const statement = withOrderApart(written);
  let write = await LockedWrite.prepare(statement, bench);
  const basis = mayMeetHidden ? 'more' : dependsOn(statement);
  // The rows that were read are one draw, as good as any other.
  if (basis === 'chance') return write.written((await tentatively(bench, () => write.byKeys('')))!);
  if (basis !== 'more') {
    const isSettled = statement.table.dialect.isShared
      ? basis === 'row'
      : write.size === 1 && isByKey(statement);
    if (isSettled) return write.written(await bench.send());
    if (write.size <= BATCH_ROWS) return write.written(await write.fenced());
  }

  // Only the statement itself can tell which rows it meets. If those are not the ones that were read,
  // it is undone, and held to the rows of a new read, which must then be at least as many.
  for (let round = 0; round < ROUNDS; round++) {
    let met = 0;
    const whole = await tentatively(bench, async () => {
      const result = await bench.send();
      met = write.counts(result).matched;
      return (basis === 'row' && met === write.size) || (await write.accountsFor(result))
        ? result
        : undefined;
    });
    if (whole) return write.written(whole);
    write = await LockedWrite.prepare(statement, bench);
    if (write.size < met) continue;
    const held = await tentatively(bench, async () => {
      const result = await (write.size <= BATCH_ROWS
        ? write.fenced()
        : write.byKeys(`${conditionOf(statement)} AND `));
      return write.counts(result).matched >= met ? result : undefined;
    });
    if (held) return write.written(held);
  }
  throw new AuditRecordError(
    `This ${statement.kind} of ${statement.table.path} meets rows that a SELECT with its condition does not find, so it could not be recorded and was undone. Select the keys first and write by those; under row-level security, add a SELECT policy for the rows.`,
  );
}

/** A statement whose rows, and those that will change with them, are read and locked. */
class LockedWrite {
  private constructor(
    private readonly statement: FilteredStatement,
    private readonly bench: Workbench,
    private readonly root: Watch,
    private readonly children: Watch[],
  ) {}

  static async prepare(statement: FilteredStatement, bench: Workbench): Promise<LockedWrite> {
    const root = { table: statement.table, rows: await readMatching(statement, bench) };
    return new LockedWrite(statement, bench, root, await watchCascades(bench, root, statement.kind));
  }

  get size(): number {
    return this.root.rows.size;
  }

  counts(result: QueryResult): { matched: number; changed: number } {
    const affected = affectedRows(result);
    return this.bench.strategy.counts?.(result) ?? { matched: affected, changed: affected };
  }

  /** Sends the statement, keeping out any row that has begun to match since the read. */
  fenced(): Promise<QueryResult> {
    const rows = rowsOf([...this.root.rows.batches()].flat());
    return this.send(`${conditionOf(this.statement)} AND ${fence(this.statement.table, rows)}`);
  }

  /** Sends it in parts, each for some of the keys. */
  async byKeys(condition: string): Promise<QueryResult> {
    const { statement, root, bench } = this;
    const results: QueryResult[] = [];
    for (const pairs of this.size ? root.rows.batches() : [[]])
      results.push(await this.send(`${condition}(${statement.table.matchingKeys(rowsOf(pairs))})`));
    return results.length === 1 ? results[0]! : sumOf(results, bench.strategy);
  }

  /** Whether all the rows that the statement has changed are seen to be among those that were read. */
  async accountsFor(result: QueryResult): Promise<boolean> {
    const { matched, changed } = this.counts(result);
    if (matched > this.size) return false;
    let seen = 0;
    for (const batch of changed ? this.root.rows.batches() : []) {
      const { pairs } = await pairUp(this.bench.connection, this.root.table, batch);
      seen += pairs.filter(([before, after]) => before!.some((cell, at) => cell !== after?.[at])).length;
    }
    return seen >= changed;
  }

  written(result: QueryResult): Written {
    return { result, changes: this.changes(this.counts(result).matched) };
  }

  private async *changes(matched: number): AsyncGenerator<ChangeBatch> {
    const { root, children, bench, size } = this;
    const { table, kind } = this.statement;
    if (matched > size) {
      throw new AuditRecordError(
        `This ${kind} of ${table.path} met ${matched} rows where ${size} were read. Make sure that the entity's primary key is unique in the table.`,
      );
    }
    const { isDiverted = false, hidesRows } = table.access ?? {};
    if (!matched && !isDiverted) return;
    const isPartial = matched < size;
    if (kind === 'delete' && !isPartial && !isDiverted) yield* batchesOf(table, root.rows);
    else yield* reread(bench.connection, [{ ...root, isPartial, stays: kind === 'update' && hidesRows }]);
    yield* reread(
      bench.connection,
      children.map((watch) => ({ ...watch, isPartial })),
    );
  }

  private send(condition: string): Promise<QueryResult> {
    const { head, returning, order, ending = returning + order, bind } = this.statement;
    return this.bench.send({ bound: bind(`${head} WHERE ${condition}${ending}`) });
  }
}

const rowsOf = (pairs: RowPair[]): Row[] => pairs.map(([before]) => before!);

/**
 * The condition that a row is one of these. It compares keys as they were read, so it holds for any
 * type, and no index serves it: the statement keeps its plan, and so the order in which it writes.
 */
function fence(table: TablePlan, rows: Row[]): string {
  const { dialect, key, columns } = table;
  if (!rows.length) return '1 = 0';
  // SQLite gives its cells as they are, and not as text.
  if (dialect.isShared) return `+(${table.matchingKeys(rows)})`;
  const cells = key.map((at) => `COALESCE(${columns[at]!.read()}, '')`).join(', ');
  const tuples = rows.map((row) => key.map((at) => dialect.literal(String(row[at] ?? ''))).join(', '));
  return `(${cells}) IN ((${tuples.join('), (')}))`;
}

function sumOf(results: QueryResult[], strategy: CaptureStrategy): QueryResult {
  const total = results[0]!;
  const records = results.flatMap((result) => result.records);
  const affected = results.reduce((sum, result) => sum + affectedRows(result), 0);
  const raw = strategy.sumRaw(
    results.map((result) => result.raw),
    { records, affected },
  );
  return Object.assign(total, { raw, records }, total.affected !== undefined && { affected });
}
