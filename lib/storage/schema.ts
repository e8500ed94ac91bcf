import { randomUUID } from 'node:crypto';
import { genesisHash } from '../entry/digest.js';
import { FORMAT_VERSION } from '../entry/entry-row.js';
import { AuditSetupError, messageOf } from '../entry/errors.js';
import type { Database } from './database.js';
import type { Connection, Dialect } from './dialect.js';
import { TABLE_DEFINITIONS, TABLE_NAMES, type TableName, type Tables } from './layout.js';
import { raw, sql } from './sql.js';

/** The way out for an application whose driver is refused. */
export const WITHOUT_DRIVER =
  'For tests, the module runs on any driver with "enabled: false", and records nothing.';

/** Creates what is missing. On PostgreSQL and SQLite the connection must be in a transaction. */
export async function createSchema(connection: Connection, dialect: Dialect, tables: Tables): Promise<void> {
  await dialect.whileMigrating(connection, async () => {
    if (tables.schema) await createNamespace(connection, dialect, tables.schema);
    for (const statement of dialect.createTables(tables)) await connection.run(raw(statement));
    if (dialect.routine) await connection.run(raw(dialect.routine.create(tables)));
    await startChain(connection, tables);
  });
}

/** Gives a chain its head unless it has begun. Returns whether it did. */
export async function startChain(connection: Connection, tables: Tables): Promise<boolean> {
  // Links with no head are damage for verification to report, not a reason to start a new chain.
  const started = await connection.rows(
    sql`SELECT 1 FROM ${tables.head} UNION ALL SELECT 1 FROM (SELECT seq FROM ${tables.chain} LIMIT 1) c`,
  );
  if (started.length) return false;
  const chainId = randomUUID();
  await connection.run(sql`
    INSERT INTO ${tables.head} (id, version, chain_id, seq, hash)
    VALUES (1, ${FORMAT_VERSION}, ${chainId}, 0, ${genesisHash(chainId)})`);
  return true;
}

async function createNamespace(connection: Connection, dialect: Dialect, name: string): Promise<void> {
  // IF NOT EXISTS would still ask for the right to create one.
  const found = await connection.rows(
    sql`SELECT 1 FROM information_schema.schemata WHERE schema_name = ${name}`,
  );
  if (!found.length) await connection.run(raw(`CREATE SCHEMA ${dialect.quote(name)}`));
}

/** Throws if TypeORM can use the driver and the module cannot, as with an emulator in the driver's place. */
export async function checkDriver(database: Database): Promise<void> {
  const answer = await database
    .read((connection) => connection.rows(raw('SELECT 1')))
    .catch((error: unknown) => ({ error }));
  if (Array.isArray(answer) && Array.isArray(answer[0])) return;
  const cause = 'error' in answer ? answer.error : undefined;
  if (cause instanceof AuditSetupError) throw new AuditSetupError(`${cause.message} ${WITHOUT_DRIVER}`);
  // A database that is down says so itself.
  await database.dataSource.query('SELECT 1');
  throw new AuditSetupError(
    `The driver does not work as that of "${database.dataSource.options.type}" does. An emulator such as pg-mem is not supported: use a real database. ${WITHOUT_DRIVER}`,
    { cause },
  );
}

/** Creates the tables unless all is in place. Safe when several processes do it at once. */
export async function migrate(database: Database): Promise<void> {
  // Even a CREATE INDEX that does nothing locks its table, and needs a right that daily use does not.
  if (!(await missingTable(database)) && (await storedVersion(database)) !== undefined) return;
  await database.write((connection) => createSchema(connection, database.dialect, database.tables));
}

/** Throws unless the tables are there, in a format that this version knows. */
export async function checkSchema(database: Database): Promise<void> {
  const missing = await missingTable(database);
  if (missing) {
    throw new AuditSetupError(
      `Table "${database.tables.prefix}${missing}" is missing. Run the migrations from auditMigrations(), or set migrate: true.`,
    );
  }
  const version = (await storedVersion(database)) ?? FORMAT_VERSION;
  if (version > FORMAT_VERSION) {
    throw new AuditSetupError(
      `The audit tables are in format ${version}, and this version knows formats up to ${FORMAT_VERSION}. Upgrade nestjs-audit-chain.`,
    );
  }
}

async function storedVersion(database: Database): Promise<number | undefined> {
  const [head] = await database.read((c) => c.rows(sql`SELECT version FROM ${database.tables.head}`));
  return head && Number(head[0]);
}

function missingTable(database: Database): Promise<TableName | undefined> {
  const { dialect, tables } = database;
  return database.read(async (connection) => {
    for (const name of TABLE_NAMES) {
      const columns = raw(Object.keys(TABLE_DEFINITIONS[name].columns).join(', '));
      try {
        await connection.rows(sql`SELECT ${columns} FROM ${tables[name]} WHERE 1 = 0`);
      } catch (error) {
        if (dialect.isMissingTable(error)) return name;
        const fix = dialect.isReadOnly(error)
          ? 'Grant this user SELECT on it.'
          : 'If it belongs to something else, choose another "tablePrefix".';
        throw new AuditSetupError(
          `Table "${tables.prefix}${name}" cannot be read: ${messageOf(error)}. ${fix}`,
          {
            cause: error,
          },
        );
      }
    }
    return undefined;
  });
}
