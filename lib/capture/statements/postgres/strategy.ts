import { AuditRecordError } from '../../../entry/errors.js';
import { sql } from '../../../storage/sql.js';
import { cascades, cascadesOnUpdate } from '../cascades.js';
import { comparedInsert, overwrittenKeys, watchConflicts } from '../compared-insert.js';
import { GivenValues } from '../given-values.js';
import { lockedWrite } from '../locked-write.js';
import { followedColumns } from '../matching-rows.js';
import { reread } from '../row-reads.js';
import {
  Expression,
  concatenated,
  type CaptureStrategy,
  type FilteredStatement,
  type InsertStatement,
  type Statement,
  type Workbench,
  type Written,
} from '../statement.js';
import { indexParts, withRealKeys } from '../unique-keys.js';
import { clear } from './clear.js';
import { insertUnderPolicies } from './hidden-insert.js';
import { hasFromClause, isScan } from './images.js';
import { nestedWrites } from './nested-writes.js';
import { namesColumn } from './policies.js';
import { returningDelete, returningInsert, returningUpdate, returningUpsert } from './returning.js';
import { postgresTables } from './tables.js';

async function upsert(statement: InsertStatement, bench: Workbench): Promise<Written> {
  const overwritten = overwrittenKeys(statement);
  if (!cascadesOnUpdate(statement.table, (at) => overwritten.includes(at)))
    return returningUpsert(statement, bench);
  const keyed = await withRealKeys(statement, bench);
  const { watches } = await watchConflicts(keyed, bench, new GivenValues(keyed, bench.strategy).candidates());
  const { result, changes } = await returningUpsert(statement, bench);
  const [, ...children] = await watches();
  return { result, changes: concatenated(changes, reread(bench.connection, children)) };
}

/** An update that has a FROM clause slipped into an expression of `set()`. */
async function updateFrom(statement: FilteredStatement, bench: Workbench): Promise<Written> {
  const { table } = statement;
  const setsKey = followedColumns(table).some((at) => statement.assigned(table.columns[at]!) !== undefined);
  if (!setsKey && !table.access?.isDiverted) return returningUpdate(statement, bench);
  bench.giveUp(
    new AuditRecordError(
      `This update of ${table.path} has a FROM clause, and sets a key or is replaced by a rule, so its rows cannot be told. Use a subquery in place of FROM.`,
    ),
  );
  return { result: await bench.send(), changes: [] };
}

const namesNoColumn = (statement: Statement): boolean =>
  statement.kind !== 'insert' && !namesColumn(statement.table, statement.where);

/** Whether the update would lose by being joined to a locking read of its rows. */
function shunsJoin(statement: FilteredStatement): boolean {
  const { table, cte } = statement;
  if (!table.access || isScan(statement)) return false;
  const { isView = false, locks, uniqueKeys = [] } = table.access;
  if (isView && locks === 'none') return true;
  if (/\b(insert|update|delete)\s/i.test(cte)) return false;
  // A join by a key that rows can share would change them all.
  const isKeyPart = (name: string | null): boolean => table.key.includes(table.position(name ?? undefined));
  if (!isView && !uniqueKeys.some((names) => names.every(isKeyPart))) return true;
  // A join writes in another order, and values of a unique column could then collide on their way.
  return table.columns.some(
    (column) =>
      (isView || uniqueKeys.flat().includes(column.metadata.databaseName)) &&
      statement.assigned(column) instanceof Expression,
  );
}

export const postgresCapture: CaptureStrategy = {
  dialect: postgresTables,
  insert(statement, bench) {
    if (statement.onConflict === 'update') return upsert(statement, bench);
    const { isDiverted, hasPolicies, isView } = statement.table.access ?? {};
    if (isDiverted) return comparedInsert(statement, bench);
    const mayBeHidden = (hasPolicies || isView) && !statement.returns;
    return (mayBeHidden ? insertUnderPolicies : returningInsert)(statement, bench);
  },
  updateOrDelete(statement, bench) {
    const { access } = statement.table;
    if (statement.kind === 'update' && hasFromClause(statement.head)) return updateFrom(statement, bench);
    // A view may be over a table that hides rows.
    if ((access?.hidesRows || access?.isView) && namesNoColumn(statement))
      return lockedWrite(statement, bench, true);
    if (access?.isDiverted || cascades(statement)) return lockedWrite(statement, bench);
    if (statement.kind === 'delete') return returningDelete(statement, bench);
    return (shunsJoin(statement) ? lockedWrite : returningUpdate)(statement, bench);
  },
  needsFreshAccess: (statement) => cascades(statement) || namesNoColumn(statement),
  nestedWrites,
  clear,
  async uniqueIndexes(connection, table) {
    const rows = await connection.rows(sql`
      SELECT indexrelid, attname, NULLIF(indcollation[place], attcollation)
      FROM pg_index CROSS JOIN generate_series(0, indnkeyatts - 1) place
      LEFT JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[place]
      WHERE indrelid = to_regclass(${table.path}) AND indisunique`);
    return indexParts(rows, table);
  },
  omitsCounters: true,
  sumRaw: (_raws, { records, affected }) => [records, affected],
};
