import { AuditSetupError } from '../../../entry/errors.js';
import { rollBack } from '../../database.js';
import { DEFINITIONS, columnClauses, type TypeNames } from '../../ddl.js';
import { IDLE_SECONDS, errorCode, type Dialect } from '../../dialect.js';
import { ENTRY_COLUMNS, ENTRY_FIELDS } from '../../layout.js';
import { join, raw, sql } from '../../sql.js';
import { DatabaseTimeoutError } from '../../time-limit.js';
import { MysqlConnection, hexLiteral, type MysqlHandle } from './connection.js';
import { searchFunctions } from './search.js';

const TYPES: TypeNames = {
  serial: 'bigint NOT NULL AUTO_INCREMENT PRIMARY KEY',
  id: 'bigint',
  small: 'smallint',
  flag: 'tinyint',
  // Unlike TIMESTAMP, DATETIME is never converted between time zones. It holds UTC.
  time: 'datetime(3)',
  name: 'varchar(255)',
  key: 'varchar(500)',
  hex: 'varchar(64)',
  text: 'longtext',
};

const READ_ONLY = [
  'ER_TABLEACCESS_DENIED_ERROR',
  'ER_COLUMNACCESS_DENIED_ERROR',
  'ER_DBACCESS_DENIED_ERROR',
  'ER_OPTION_PREVENTS_STATEMENT',
  'ER_CANT_EXECUTE_IN_READ_ONLY_TRANSACTION',
];

// The application may still ask for the id of its own last insert. These two expressions put it
// back without a round trip of their own; the first is NULL, which asks for a generated id.
const REMEMBER_LAST_ID = raw('NULLIF(0 * (@audit_last_id := LAST_INSERT_ID()), 0)');
const RESTORE_LAST_ID = 'LAST_INSERT_ID(@audit_last_id)';

const quote = (identifier: string): string => `\`${identifier.replaceAll('`', '``')}\``;
const time = (iso: string): string => iso.replace('T', ' ').replace('Z', '');

export const mysql: Dialect = {
  name: 'mysql',
  isShared: false,
  schema: (given) => given,
  connection: (handle) => new MysqlConnection(handle as MysqlHandle),
  quote,
  literal: (text) => (/^[\w .@+-]*$/.test(text) ? `'${text}'` : hexLiteral(text)),
  begin: raw('START TRANSACTION'),
  // READ COMMITTED also takes no gap locks, which would hold up writers.
  beginOwn: [raw('SET TRANSACTION ISOLATION LEVEL READ COMMITTED'), raw('START TRANSACTION')],
  async beginSnapshot(connection) {
    await connection.run(raw('SET TRANSACTION ISOLATION LEVEL REPEATABLE READ'));
    await connection.run(raw('START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY'));
    return true;
  },
  forceIndex: (name) => raw(`FORCE INDEX (${name ? quote(name) : 'PRIMARY'})`),
  now: raw("(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) DIV 1000)"),
  searchFunctions,
  forUpdate: (skip) => raw(skip ? 'FOR UPDATE SKIP LOCKED' : 'FOR UPDATE'),
  readTime: (column) => `CONCAT(REPLACE(CAST(${column} AS CHAR), ' ', 'T'), 'Z')`,
  time,

  // With IN, InnoDB would rather scan a small table, and would then wait for rows that are not committed.
  deleteByKey: (table, key, ids) => sql`
    DELETE ${table} FROM JSON_TABLE('[${raw(ids.join(','))}]', '$[*]' COLUMNS (wanted bigint PATH '$')) d
    STRAIGHT_JOIN ${table} FORCE INDEX (PRIMARY) ON ${raw(key)} = d.wanted`,

  async hasTable(connection, { schema, prefix }, name) {
    const found = await connection.rows(sql`
      SELECT 1 FROM information_schema.tables
      WHERE table_schema = ${schema ?? raw('DATABASE()')} AND table_name = ${prefix + name}`);
    return found.length > 0;
  },

  createTables: (tables, definitions = DEFINITIONS) =>
    definitions.map(([name, table]) => {
      const indexes = Object.entries(table.indexes ?? {}).map(
        ([index, { columns, unique }]) =>
          `${unique ? 'UNIQUE ' : ''}KEY ${quote(`${tables.prefix}${name}_${index}`)} (${columns.join(', ')})`,
      );
      return (
        `CREATE TABLE IF NOT EXISTS ${tables.path(name)} (${[...columnClauses(table, TYPES), ...indexes].join(', ')}) ` +
        'ENGINE = InnoDB ROW_FORMAT = DYNAMIC DEFAULT CHARSET = utf8mb4 COLLATE = utf8mb4_bin'
      );
    }),

  async insertEntries(connection, { tables, waits }, rows) {
    const tuples = rows.map(
      (row, index) =>
        sql`(${index ? null : REMEMBER_LAST_ID}, ${join(ENTRY_FIELDS.map((field) => (field === 'createdAt' ? time(row[field]) : row[field])))})`,
    );
    await connection.run(sql`INSERT INTO ${tables.logs} (id, ${raw(ENTRY_COLUMNS)}) VALUES ${join(tuples)}`);
    // InnoDB gives the rows of one INSERT ... VALUES consecutive ids in every lock mode.
    if (waits === 'none') {
      const [[first, step]] = (await connection.rows(
        raw(`SELECT LAST_INSERT_ID(), @@auto_increment_increment, ${RESTORE_LAST_ID}`),
      )) as [[string, string]];
      return rows.map((_, index) => String(BigInt(first) + BigInt(index) * BigInt(step)));
    }
    const marks = rows.flatMap((row, index) =>
      row.chained || waits === 'all' ? [`LAST_INSERT_ID() + ${index} * @@auto_increment_increment`] : [],
    );
    const values = raw(`(${marks.join('), (')} + 0 * ${RESTORE_LAST_ID})`);
    await connection.run(
      marks.length ? sql`INSERT INTO ${tables.waiting} VALUES ${values}` : raw(`DO ${RESTORE_LAST_ID}`),
    );
    return undefined;
  },

  async whileMigrating(connection, fn) {
    const [row] = await connection.rows(raw("SELECT GET_LOCK('nestjs-audit-chain', 60)"));
    if (Number(row![0]) !== 1) {
      throw new AuditSetupError(
        'Another process has been creating the audit tables for a minute. Start again once it has finished.',
      );
    }
    try {
      await fn();
    } finally {
      await connection.run(raw("DO RELEASE_LOCK('nestjs-audit-chain')"));
    }
  },

  // The lock belongs to the session, and must be given back by hand after the transaction has ended.
  async alone(connection, key, work) {
    const lock = `audit-${key.slice(0, 32)}`;
    await connection.run(
      sql`SET @audit_idle = @@session.wait_timeout, SESSION wait_timeout = ${IDLE_SECONDS}`,
    );
    try {
      const [granted] = await connection.rows(sql`SELECT GET_LOCK(${lock}, 5)`);
      if (Number(granted![0]) !== 1) throw new DatabaseTimeoutError('An earlier attempt has not ended yet.');
      await work();
      await connection.run(raw('COMMIT'));
    } catch (error) {
      await rollBack(connection);
      throw error;
    } finally {
      await connection
        .run(sql`SET SESSION wait_timeout = @audit_idle, @audit_idle = RELEASE_LOCK(${lock})`)
        .catch(() => connection.abort());
    }
  },

  isDuplicate: (error) => errorCode(error) === 'ER_DUP_ENTRY',
  isConflict: (error) => errorCode(error) === 'ER_LOCK_DEADLOCK',
  isAbandoned: (error) => errorCode(error) === 'PROTOCOL_SEQUENCE_TIMEOUT',
  isMissingTable: (error) => ['ER_NO_SUCH_TABLE', 'ER_BAD_DB_ERROR'].includes(errorCode(error)),
  isReadOnly: (error) => READ_ONLY.includes(errorCode(error)),
};
