import { randomBytes } from 'node:crypto';
import { AuditRecordError } from 'nestjs-audit-chain';
import type { AuditEntry } from 'nestjs-audit-chain';
import type { DataSource, DataSourceOptions, EntityManager } from 'typeorm';
import { CAPTURE, withApp } from '../../support/app.js';
import type { TestApp } from '../../support/app.js';
import { DATABASES, createDatabase, withConnection } from '../../support/databases.js';
import type { DatabaseName, TestDatabase } from '../../support/databases.js';
import { Dice, definitions, randomSchema, type Schema } from './differential-schemas.js';
import { randomStatements, type Statement } from './differential-statements.js';
import { TYPES, USUAL_SETTINGS } from './differential-types.js';

// The same random statements, with and without the module. AUDIT_TEST_RUNS is the number of schemas
// on each database, and AUDIT_TEST_SEED gives others.

const SEED = process.env.AUDIT_TEST_SEED ?? '1';
const SCHEMAS_IN_AN_APPLICATION = 26;
const STATEMENTS = process.env.AUDIT_TEST_RUNS ? 24 : 10;
/** Triggers see every row and column, whatever the writer's rights. */
const HAS_TRIGGERS = CAPTURE === 'database';
const UNDO = new Error('undo');

const entitiesOf = (schemas: Schema[], which: 'parent' | 'stored') =>
  schemas.flatMap((schema) => [schema[which], ...(schema.child ? [schema.child] : [])]);

/** A column that the role may not read is in none of its entries. */
const lacksColumn = ({ limit }: Schema) => limit === 'column' && !HAS_TRIGGERS;

/** Any trigger makes SQLite update rows in another order, so the tables without the module get an idle one. */
const idleTriggers = (schemas: Schema[]) =>
  schemas
    .filter(({ name, shape }) => HAS_TRIGGERS && name === 'sqlite' && shape === 'table')
    .map(({ table }) => `CREATE TRIGGER ${table}_idle AFTER UPDATE ON ${table} BEGIN SELECT 1; END`);

/** What a statement returned or threw. MySQL's status flags say that a transaction is open, which with the module one is. */
async function outcome(manager: EntityManager, { run }: Statement, end: string): Promise<unknown> {
  let result: unknown;
  const work = async (inner: EntityManager) => {
    result = await run(inner);
    if (end === 'rollback') throw UNDO;
  };
  try {
    await (end === 'none' ? work(manager) : manager.transaction(work));
  } catch (error) {
    if (error instanceof AuditRecordError) return error;
    if (error !== UNDO) return String(error).replace(/audit_test_\w+/g, '');
  }
  return JSON.parse(JSON.stringify(result, (key, value) => (key === 'serverStatus' ? undefined : value)));
}

async function rowsOf(dataSource: DataSource, table: string): Promise<string[]> {
  return (await dataSource.query(`SELECT * FROM ${table}`)).map((row: object) => JSON.stringify(row)).sort();
}

/** The rows according to the trail. Every old value must be what the entries before it left. */
function replay(entries: AuditEntry[]): Map<string, Record<string, unknown>> {
  const rows = new Map<string, Record<string, unknown>>();
  for (const { event, entityId, formerEntityId, oldValues, newValues } of entries) {
    const before = rows.get(formerEntityId ?? entityId!);
    if (event === 'created') expect(before).toBeUndefined();
    else expect(before).toEqual({ ...before, ...oldValues });
    rows.delete(formerEntityId ?? entityId!);
    if (newValues) rows.set(entityId!, { ...before, ...newValues });
  }
  return rows;
}

/** Runs `work` on one connection that has the schema's settings and rights. */
async function inSession<T>(
  dataSource: DataSource,
  schema: Schema,
  role: string,
  work: (manager: EntityManager) => Promise<T>,
) {
  const runner = dataSource.createQueryRunner();
  const [limited, owner] =
    schema.limit === 'none'
      ? [[], []]
      : [[`SET ROLE ${role}`], [`SET ROLE ${schema.name === 'postgres' ? 'NONE' : `${role}_owner`}`]];
  try {
    for (const text of [...schema.settings, ...limited]) await runner.query(text);
    return await work(runner.manager);
  } finally {
    for (const text of [...owner, ...USUAL_SETTINGS[schema.name]]) await runner.query(text);
    await runner.release();
  }
}

async function compare(t: TestApp, plain: DataSource, schema: Schema, role: string, played: string[]) {
  const dice = new Dice(`${SEED} ${schema.table} statements`);
  await inSession(t.dataSource, schema, role, (audited) =>
    inSession(plain, schema, role, async (bare) => {
      for (const statement of randomStatements(schema, dice, STATEMENTS)) {
        const end = dice.pick(['none', 'none', 'none', 'commit', 'commit', 'commit', 'rollback']);
        played.push(`${statement.label} (transaction: ${end})`);
        const result = await outcome(audited, statement, end);
        // Without triggers it may refuse to change rows that it cannot see, and must then have changed nothing.
        if (!HAS_TRIGGERS && result instanceof AuditRecordError && schema.limit.includes('policies'))
          continue;
        expect(result).toEqual(await outcome(bare, statement, end));
      }
    }),
  );

  const entries = await t.take();
  for (const entity of entitiesOf([schema], 'parent')) {
    const type = entity.options.name;
    const stored = await rowsOf(t.dataSource, type);
    expect(stored).toEqual(await rowsOf(plain, type));
    const numbers = ({ id, part, n, pos }: Record<string, unknown>) => JSON.stringify({ id, part, n, pos });
    const replayed = replay(entries.filter(({ entityType }) => entityType === type));
    expect([...replayed.values()].map(numbers).sort()).toEqual(
      stored.map((row) => numbers(JSON.parse(row))).sort(),
    );
    if (!lacksColumn(schema)) expect(await t.query.findDrift(entity)).toEqual([]);
  }
}

/** Every key and value finds its way back from an entry. The trail has only a digest of binary values. */
async function restoreAll(t: TestApp, schema: Schema) {
  const { parent, value, shape } = schema;
  if (lacksColumn(schema) || shape === 'view' || Buffer.isBuffer(value.values[0])) return;
  const rows = await rowsOf(t.dataSource, parent.options.name);
  await t.manager.createQueryBuilder().delete().from(parent).execute();
  for (const entry of await t.take())
    if (entry.entityType === parent.options.name)
      await t.query.restore(entry.entityType, entry.entityId!, { before: entry });
  expect(await rowsOf(t.dataSource, parent.options.name)).toEqual(rows);
  await t.take();
}

/** A role with few rights and, on MariaDB, a user who can drop all others for it. */
async function withRole(
  db: TestDatabase,
  work: (role: string) => Promise<void>,
  dropDatabases: () => Promise<unknown>,
) {
  const role = `audit_test_${randomBytes(6).toString('hex')}`;
  const [create, drop] = {
    sqlite: [[], []],
    postgres: [[`CREATE ROLE ${role}`], [`DROP ROLE ${role}`]],
    mariadb: [
      [
        `CREATE ROLE ${role}, ${role}_owner`,
        `CREATE USER ${role}_user`,
        ...[role, `${role}_owner`].map((each) => `GRANT ${each} TO ${role}_user`),
        `SET DEFAULT ROLE ${role}_owner FOR ${role}_user`,
      ],
      [`DROP USER ${role}_user`, `DROP ROLE ${role}, ${role}_owner`],
    ],
  }[db.name];
  await send(db.options, create);
  try {
    await work(role);
  } finally {
    await dropDatabases();
    await send(db.options, drop);
  }
}

function send(options: DataSourceOptions, statements: string[]): Promise<void> {
  return withConnection(options, async (admin) => {
    for (const text of statements) await admin.query(text);
  });
}

/** Makes the schemas in a database, and returns the options with which an application connects to it. */
async function prepare(db: TestDatabase, schemas: Schema[], role: string): Promise<DataSourceOptions> {
  // Only with the second does TypeORM ask for RETURNING.
  const driver = new Dice(`${SEED} ${schemas[0].table}`).oneIn(3) ? 'mariadb' : 'mysql';
  const options = {
    ...db.options,
    ...(db.name === 'mariadb' && { type: driver, charset: 'utf8mb4', legacySpatialSupport: false }),
  } as DataSourceOptions;
  const rights = {
    sqlite: [],
    postgres: [`GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO ${role}`],
    mariadb: [`GRANT ALL ON ${db.database}.* TO ${role}_owner`],
  }[db.name];
  await send({ ...options, entities: entitiesOf(schemas, 'stored'), synchronize: true }, [
    ...schemas.flatMap((schema) => definitions(schema, role)),
    ...rights,
  ]);
  if (db.name !== 'mariadb') return options;
  return {
    ...options,
    url: Object.assign(new URL(db.url), { username: `${role}_user`, password: '' }).href,
  } as DataSourceOptions;
}

/** Lets the role write the tables that the module has made. */
async function shareTrail(db: TestDatabase, role: string): Promise<void> {
  if (db.name === 'sqlite') return;
  await withConnection(db.options, async (admin) => {
    const home = db.name === 'postgres' ? 'public' : db.database;
    const tables = await admin.query(
      `SELECT table_name AS name FROM information_schema.tables WHERE table_schema = '${home}' AND table_name LIKE 'audit%'`,
    );
    for (const { name } of tables) await admin.query(`GRANT ALL ON ${name} TO ${role}`);
    if (db.name === 'postgres') await admin.query(`GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO ${role}`);
  });
}

async function run(name: DatabaseName, schemas: Schema[]): Promise<string[]> {
  const [audited, bare, admin] = [
    await createDatabase(name),
    await createDatabase(name),
    await createDatabase(name),
  ];
  const failures: string[] = [];
  const work = async (role: string) => {
    const entities = entitiesOf(schemas, 'parent');
    const typeorm = { ...(await prepare(audited, schemas, role)), synchronize: false };
    await withConnection({ ...(await prepare(bare, schemas, role)), entities }, (plain) =>
      withApp(audited, { entities, typeorm, audit: { auditAll: true, migrate: true } }, async (t) => {
        await shareTrail(audited, role);
        for (const text of idleTriggers(schemas)) await plain.query(text);
        for (const schema of schemas) {
          const played: string[] = [];
          await compare(t, plain, schema, role, played)
            .then(() => restoreAll(t, schema))
            .catch(async (error: Error) => {
              const { table, key, value, shape, limit, isComposite, child, settings } = schema;
              const about = {
                table,
                key: key.column,
                value: value.column,
                shape,
                limit,
                isComposite,
                child: Boolean(child),
                settings,
              };
              failures.push([JSON.stringify(about), ...played, error.stack].join('\n'));
              await t.take();
            });
        }
        expect(await t.chain.verifyChain()).toMatchObject({ valid: true });
      }),
    );
  };
  await withRole(admin, work, () => audited.drop().then(bare.drop)).finally(admin.drop);
  return failures;
}

describe.each(DATABASES)('random schemas on %s', (name) => {
  const count = Number(process.env.AUDIT_TEST_RUNS ?? TYPES[name].length);
  const starts = Array.from(
    { length: Math.ceil(count / SCHEMAS_IN_AN_APPLICATION) },
    (_, at) => at * SCHEMAS_IN_AN_APPLICATION,
  );

  test.each(starts)(
    'from number %d have the same results, errors and rows as without the module, and a trail that replays',
    async (start) => {
      const schemas = Array.from({ length: Math.min(SCHEMAS_IN_AN_APPLICATION, count - start) }, (_, at) =>
        randomSchema(name, start + at, new Dice(`${SEED} ${start + at}`)),
      );
      const failures = await run(name, schemas);
      if (failures.length) throw new Error(failures.join('\n\n'));
    },
    300_000,
  );
});
