import type { Connection } from '../../../storage/dialect.js';
import { sql } from '../../../storage/sql.js';
import type { NamedTable, TableAccess } from '../../plan/table-dialect.js';

export function access(
  connection: Connection,
  tables: readonly NamedTable[],
): Promise<(TableAccess | undefined)[]> {
  return Promise.all(tables.map((table) => accessTo(connection, table)));
}

async function accessTo(connection: Connection, { metadata }: NamedTable): Promise<TableAccess | undefined> {
  const [name, schema = null] = metadata.tablePath.split('.').reverse();
  const rows = await connection.rows(sql`
    SELECT lower(part.name), list.type FROM pragma_table_list(${name!}) list, pragma_table_xinfo(list.name, list.schema) part
    WHERE list.schema = coalesce(${schema}, list.schema)`);
  if (!rows.length) return undefined;
  const columns = new Set(['rowid', 'oid', '_rowid_', ...rows.map(([column]) => column)]);
  const isView = rows[0]![1] === 'view';
  // SQLite folds only the case of ASCII letters.
  const fold = (column: string): string => column.replace(/[A-Z]/g, (letter) => letter.toLowerCase());
  return {
    typeOf: (column) => (columns.has(fold(column.metadata.databaseName)) ? '' : undefined),
    isView,
    isDiverted: isView,
    locks: 'any',
    isSteady: true,
  };
}
