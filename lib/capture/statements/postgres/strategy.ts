import { sql } from '../../../storage/sql.js';
import { cascades, cascadesOnUpdate } from '../cascades.js';
import { overwrittenKeys, watchConflicts } from '../compared-insert.js';
import { GivenValues } from '../given-values.js';
import { lockedWrite } from '../locked-write.js';
import { reread } from '../row-reads.js';
import {
  concatenated,
  type CaptureStrategy,
  type InsertStatement,
  type Workbench,
  type Written,
} from '../statement.js';
import { indexParts, withRealKeys } from '../unique-keys.js';
import { clear } from './clear.js';
import { returningDelete, returningInsert, returningUpdate } from './returning.js';
import { postgresTables } from './tables.js';

async function upsert(statement: InsertStatement, bench: Workbench): Promise<Written> {
  const overwritten = overwrittenKeys(statement);
  if (!cascadesOnUpdate(statement.table, (at) => overwritten.includes(at)))
    return returningInsert(statement, bench);
  const keyed = await withRealKeys(statement, bench);
  const { watches } = await watchConflicts(keyed, bench, new GivenValues(keyed, bench.strategy).candidates());
  const { result, changes } = await returningInsert(statement, bench);
  const [, ...children] = await watches();
  return { result, changes: concatenated(changes, reread(bench.connection, children)) };
}

export const postgresCapture: CaptureStrategy = {
  dialect: postgresTables,
  insert: (statement, bench) =>
    (statement.onConflict === 'update' ? upsert : returningInsert)(statement, bench),
  updateOrDelete(statement, bench) {
    if (cascades(statement)) return lockedWrite(statement, bench);
    return (statement.kind === 'update' ? returningUpdate : returningDelete)(statement, bench);
  },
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
