import { AuditRecordError } from '../../../entry/errors.js';
import type { Column } from '../../plan/column.js';
import { blindSpot, warnOnce } from '../../plan/table-access.js';
import type { TablePlan } from '../../plan/table-plan.js';
import {
  Expression,
  affectedRows,
  type ChangeBatch,
  type InsertStatement,
  type Workbench,
  type Written,
} from '../statement.js';
import { tentatively } from '../tentatively.js';
import { returningInsert } from './returning.js';

/** Well below the 65,535 that a statement can have. */
const PARAMETERS = 5000;

/**
 * RETURNING holds an insert to the SELECT policies, which it is free of otherwise. If they hide a row, the
 * insert is sent as it was written, and recorded by the values that it gives.
 */
export async function insertUnderPolicies(statement: InsertStatement, bench: Workbench): Promise<Written> {
  const seen = await tentatively(bench, () =>
    returningInsert(statement, bench).catch((error: unknown) => {
      if (!bench.strategy.dialect.isUnreadable(error)) throw error;
      return undefined;
    }),
  );
  if (seen) return seen;
  const result = await bench.send();
  return { result, changes: givenRows(statement, bench, affectedRows(result)) };
}

function isGiven(statement: InsertStatement, { metadata }: Column): boolean {
  const isFilledIn = metadata.isGenerated || (metadata.default ?? metadata.asExpression ?? null) !== null;
  for (let row = 0; row < (statement.rowCount ?? 1); row++) {
    const value = statement.given(metadata, row);
    if (value instanceof Expression || (value === undefined && (isFilledIn || !metadata.isNullable)))
      return false;
  }
  return true;
}

/** The plan without the columns whose values only the database knows. */
function givenPart(statement: InsertStatement): TablePlan {
  const { columns, access, declared } = statement.table;
  const given = new Set<object>(
    columns.filter((column) => isGiven(statement, column)).map(({ metadata }) => metadata),
  );
  return declared.seenWith({
    ...access!,
    typeOf: (column) => (given.has(column.metadata) ? access!.typeOf(column) : undefined),
  });
}

async function* givenRows(
  statement: InsertStatement,
  { connection }: Workbench,
  inserted: number,
): AsyncGenerator<ChangeBatch> {
  if (!inserted) return;
  const table = givenPart(statement);
  if (inserted !== statement.rowCount || blindSpot(table)) {
    throw new AuditRecordError(
      `Row-level security hides a row that this insert adds to ${table.path}, and the statement does not tell its key. Add a SELECT policy that admits it, or use capture: 'database'.`,
    );
  }
  warnOnce(
    table,
    `Row-level security hides rows that are inserted into ${table.path}. Their entries have the values that were given, without the table's defaults.`,
  );
  const columns = table.columns.filter((_, at) => !table.unread.includes(at));
  const step = Math.ceil(PARAMETERS / columns.length);
  for (let first = 0; first < inserted; first += step) {
    const values: unknown[] = [];
    const cast = (column: Column, row: number): string =>
      `CAST($${values.push(statement.given(column.metadata, row) ?? null)} AS ${table.access!.typeOf(column)})`;
    const tuples = Array.from({ length: Math.min(step, inserted - first) }, (_, at) =>
      columns.map((column) => cast(column, first + at)).join(', '),
    );
    const pairs: ChangeBatch['pairs'] = [];
    await connection.each(
      `SELECT ${table.selectList} FROM (VALUES (${tuples.join('), (')})) given (${columns.map(({ name }) => name).join(', ')})`,
      values,
      (row) => pairs.push([null, row]),
    );
    yield { table, pairs };
  }
}
