import { errorCode, type Connection } from '../../../storage/dialect.js';
import { raw, sql } from '../../../storage/sql.js';
import type { NamedTable, TableAccess } from '../../plan/table-dialect.js';

export async function access(
  connection: Connection,
  tables: readonly NamedTable[],
): Promise<(TableAccess | undefined)[]> {
  const answers = [];
  // For anything but one name, the server would open every table that it has.
  for (const table of tables) answers.push(await accessTo(connection, table));
  return answers;
}

async function accessTo(connection: Connection, table: NamedTable): Promise<TableAccess | undefined> {
  const [name, database] = table.metadata.tablePath.split('.').reverse();
  const rows = await connection.rows(sql`
    SELECT COLUMN_NAME, COLUMN_TYPE, PRIVILEGES FROM information_schema.COLUMNS
    WHERE TABLE_SCHEMA = ${database ?? raw('DATABASE()')} AND TABLE_NAME = ${name!} LIMIT 5000`);
  if (!rows.length && !(await isDenied(connection, table))) return undefined;
  const granted = (right: string): typeof rows => rows.filter((row) => String(row[2]).includes(right));
  const types = new Map(
    granted('select').map(([column, type]) => [String(column).toLowerCase(), String(type)]),
  );
  return {
    typeOf: ({ metadata }) => types.get(metadata.databaseName.toLowerCase()),
    // MySQL 8 wants a right to change the table for FOR UPDATE.
    locks: granted('update').length ? 'any' : 'written',
    isSteady: true,
  };
}

/** A table that is not listed may also be temporary, or not there yet. */
function isDenied(connection: Connection, { path }: NamedTable): Promise<boolean> {
  return connection.rows(raw(`SELECT 1 FROM ${path} LIMIT 0`)).then(
    () => false,
    (error: unknown) => errorCode(error) === 'ER_TABLEACCESS_DENIED_ERROR',
  );
}
