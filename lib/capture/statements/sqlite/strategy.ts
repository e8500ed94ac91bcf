import { sql } from '../../../storage/sql.js';
import { readable } from '../../plan/table-access.js';
import { canGiveEntries } from '../cascades.js';
import { comparedInsert } from '../compared-insert.js';
import { deleteAll } from '../delete-all.js';
import type { GivenValues } from '../given-values.js';
import { isAllOrNothing, keyedInsert } from '../keyed-insert.js';
import { lockedWrite } from '../locked-write.js';
import { affectedRows, type CaptureStrategy, type QueryResult } from '../statement.js';
import { indexParts, withRealKeys } from '../unique-keys.js';
import { sqliteTables } from './tables.js';

/** There is one writer at a time, so the rows of an INSERT have the rowids up to the last. */
function countedKeys({ counter }: GivenValues, result: QueryResult): string[] {
  const count = affectedRows(result);
  const first = BigInt(result.raw as number) - BigInt(count - 1);
  return Array.from({ length: count }, (_, row) => `${counter!.name} = ${first + BigInt(row)}`);
}

export const sqliteCapture: CaptureStrategy = {
  dialect: sqliteTables,
  async insert(statement, bench) {
    if (statement.onConflict !== 'update')
      return keyedInsert(statement, bench, isAllOrNothing(statement) ? countedKeys : undefined);
    return comparedInsert(await withRealKeys(statement, bench), bench, async () => ({
      result: await bench.send(),
    }));
  },
  updateOrDelete: lockedWrite,
  clear(clearing) {
    const statement = deleteAll(clearing.table);
    // TypeORM has the error for `cascade`.
    if (clearing.cascade || !canGiveEntries(statement)) return clearing.truncate();
    return clearing.capture(statement.plain, async (bench) => {
      await clearing.session.settle();
      return lockedWrite(
        deleteAll(await readable(bench.connection, clearing.table, { children: true })),
        bench,
      );
    });
  },
  async uniqueIndexes(connection, table) {
    const rows = await connection.rows(sql`
      SELECT list.name, part.name, NULLIF(upper(part.coll), 'BINARY')
      FROM pragma_index_list(${table.metadata.tableName}) list, pragma_index_xinfo(list.name) part
      WHERE list."unique" AND part.key`);
    return indexParts(rows, table);
  },
  sumRaw: ([first], { records }) => (Array.isArray(first) ? records : first),
};
