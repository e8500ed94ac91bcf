import { types } from 'node:util';
import { AuditRecordError } from '../../entry/errors.js';
import { underSavepoint } from '../../storage/database.js';
import { BATCH_ROWS, type Row, type TablePlan } from '../plan/table-plan.js';
import { watchCascades } from './cascades.js';
import { timeCell } from './given-values.js';
import { reread } from './row-reads.js';
import type { RowPair, Spill } from './spill.js';
import {
  Expression,
  affectedRows,
  batchesOf,
  concatenated,
  type CaptureStrategy,
  type FilteredStatement,
  type QueryResult,
  type Workbench,
  type Written,
} from './statement.js';

/** The positions of the columns by which rows are found again: the table's key, and those that others refer to. */
export function followedColumns(table: TablePlan): number[] {
  const referenced = table.cascades.flatMap(({ onUpdate, parentColumns }) => (onUpdate ? parentColumns : []));
  return [...new Set([...table.key, ...referenced])];
}

/** An UPDATE or DELETE on any database: read and lock the rows, write exactly those, read them again. */
export async function lockedWrite(statement: FilteredStatement, bench: Workbench): Promise<Written> {
  const { table, kind } = statement;
  const root = { table, rows: await readMatching(statement, bench) };
  const children = await watchCascades(bench, root, kind);
  const result = await writeRows(statement, bench, root.rows);
  const allGone = kind === 'delete' && affectedRows(result) === root.rows.size;
  const own = allGone ? batchesOf(table, root.rows) : reread(bench.connection, [root]);
  return { result, changes: concatenated(own, reread(bench.connection, children)) };
}

async function readMatching(statement: FilteredStatement, bench: Workbench): Promise<Spill> {
  const { table, kind, cte, where, order } = statement;
  if (/\(\s*(insert|update|delete)\s/i.test(cte)) {
    throw new AuditRecordError(
      `This ${kind} of ${table.path} has a WITH clause that writes, which reading the old rows would run twice. Make that write a statement of its own.`,
    );
  }
  // Keys that the statement sets are worked out beforehand, so that the rows can be found afterwards.
  const moves = followedColumns(table)
    .map((at) => ({ at, column: table.columns[at]!, to: statement.assigned(table.columns[at]!) }))
    .filter(({ to }) => to !== undefined);
  const computed = moves.map(
    ({ column, to }) => `, ${to instanceof Expression ? column.read(`(${to.sql})`) : 'NULL'}`,
  );
  const rows = bench.spill();
  const select = `${cte}SELECT ${table.selectList}${computed.join('')} FROM ${table.path}${where}\n${order}${table.dialect.lock(kind)}`;
  const text = bench.strategy.asWriter?.(select) ?? select;
  await bench.connection.each(...statement.bind(text), (row) => {
    if (!moves.length) return rows.push([row, null]);
    const results = row.splice(table.columns.length);
    const expected = [...row];
    moves.forEach(({ at, column, to }, index) => {
      if (to instanceof Expression) expected[at] = results[index]!;
      else if (types.isDate(to))
        expected[at] = column.decode(row[at]!) === to.toJSON() ? row[at]! : timeCell(column, to);
      else expected[at] = to === null ? null : (column.cellFor(to) ?? (to as string).toString());
    });
    rows.push([row, expected]);
  });
  return rows;
}

/**
 * A row that has begun to match since the read must not change unrecorded, so the condition is
 * replaced by the keys that were read. A statement with too many keys for that runs as it is, and
 * is undone and run in parts only if it turns out to have met other rows.
 */
async function writeRows(statement: FilteredStatement, bench: Workbench, rows: Spill): Promise<QueryResult> {
  const { table, head, where, order, returning } = statement;
  const write = (pairs: RowPair[]): Promise<QueryResult> => {
    const keys = table.matchingKeys(pairs.map(([before]) => before as Row));
    return bench.send({ bound: statement.bind(`${head} WHERE ${keys}${order}${returning}`) });
  };
  if (rows.size <= BATCH_ROWS) return write([...rows.batches()].flat());

  if (!/\b(rand|random|uuid|limit)\b/i.test(where + order)) {
    const whole = await underSavepoint(bench.connection, async () => {
      const result = await bench.send();
      return affectedRows(result) === rows.size ? result : undefined;
    });
    if (whole) return whole;
  }
  return underSavepoint(bench.connection, async () => {
    const results: QueryResult[] = [];
    for (const pairs of rows.batches()) results.push(await write(pairs));
    return sumOf(results, bench.strategy);
  });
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
