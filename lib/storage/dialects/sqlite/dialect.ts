import { AuditSetupError, messageOf } from '../../../entry/errors.js';
import { doubleQuote, standardDdl, type TypeNames } from '../../ddl.js';
import { errorCode, type Dialect } from '../../dialect.js';
import { ENTRY_COLUMNS, ENTRY_FIELDS } from '../../layout.js';
import { join, raw, sql } from '../../sql.js';
import { SqliteConnection, type SqliteHandle } from './connection.js';
import { searchFunctions } from './search.js';
import { shredder } from './shredder.js';

const TYPES: TypeNames = {
  // AUTOINCREMENT keeps the id of a pruned entry from being used again.
  serial: 'INTEGER PRIMARY KEY AUTOINCREMENT',
  id: 'INTEGER',
  small: 'INTEGER',
  flag: 'INTEGER',
  time: 'TEXT',
  name: 'TEXT',
  key: 'TEXT',
  hex: 'TEXT',
  text: 'TEXT',
};

/** 33 parameters a row; SQLite allows 32,766 in a statement. */
const ROWS_PER_INSERT = 500;

/** A write lock taken up front waits for other processes; one taken after a read fails at once. */
const BEGIN = raw('BEGIN IMMEDIATE');

const connections = new WeakMap<object, SqliteConnection>();

export const sqlite: Dialect = {
  name: 'sqlite',
  isShared: true,

  schema(given) {
    if (given)
      throw new AuditSetupError('SQLite has no schemas. Remove the "schema" option, or use "tablePrefix".');
    return undefined;
  },

  connection(handle) {
    const database = handle as SqliteHandle;
    if (!connections.has(database)) connections.set(database, new SqliteConnection(database));
    return connections.get(database)!;
  },

  quote: doubleQuote,
  literal: (text) =>
    /^[\w .@+-]*$/.test(text) ? `'${text}'` : `CAST(X'${Buffer.from(text).toString('hex')}' AS TEXT)`,
  begin: BEGIN,
  beginOwn: [BEGIN],
  async beginSnapshot(connection) {
    const isWal = (await connection.rows(raw('PRAGMA journal_mode')))[0]![0] === 'wal';
    if (isWal) await connection.run(raw('BEGIN'));
    return isWal;
  },
  forceIndex: () => raw(''),
  now: raw("CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)"),
  searchFunctions,
  shredder,
  forUpdate: () => raw(''),
  readTime: (column) => column,
  time: (iso) => iso,
  deleteByKey: (table, key, ids) => sql`DELETE FROM ${table} WHERE ${raw(key)} IN (${raw(ids.join(','))})`,
  createTables: (tables, definitions) => standardDdl(tables, TYPES, definitions),
  async hasTable(connection, { prefix }, name) {
    return (await connection.rows(sql`SELECT 1 FROM pragma_table_info(${prefix + name})`)).length > 0;
  },

  async insertEntries(connection, { tables, waits }, rows) {
    for (let start = 0; start < rows.length; start += ROWS_PER_INSERT) {
      const tuples = rows
        .slice(start, start + ROWS_PER_INSERT)
        .map((row) => sql`(${join(ENTRY_FIELDS.map((field) => row[field]))})`);
      await connection.run(sql`INSERT INTO ${tables.logs} (${raw(ENTRY_COLUMNS)}) VALUES ${join(tuples)}`);
    }
    // There is one writer at a time, so the newest rows are these.
    const newest = sql`(SELECT id, chained FROM ${tables.logs} ORDER BY id DESC LIMIT ${rows.length})`;
    if (waits === 'none')
      return (await connection.rows(sql`SELECT id FROM ${newest} ORDER BY id`)).map(String);
    await connection.run(
      sql`INSERT INTO ${tables.waiting} SELECT id FROM ${newest} WHERE chained OR ${waits === 'all'}`,
    );
    return undefined;
  },

  whileMigrating: (_connection, fn) => fn(),
  alone: (_connection, _key, work) => work(),
  isDuplicate: (error) => /^SQLITE_CONSTRAINT_(PRIMARYKEY|UNIQUE)$/.test(errorCode(error)),
  isConflict: (error) => errorCode(error).startsWith('SQLITE_BUSY'),
  isAbandoned: () => false,
  isMissingTable: (error) => messageOf(error).includes('no such table'),
  isReadOnly: (error) => errorCode(error).startsWith('SQLITE_READONLY'),
};
