import { Injectable, Logger, Module } from '@nestjs/common';
import type { ModuleMetadata, OnModuleInit } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { TypeOrmModule, getDataSourceToken } from '@nestjs/typeorm';
import {
  AuditChainService,
  AuditHealthIndicator,
  AuditModule,
  AuditQueryService,
  AuditSetupError,
  Audited,
  InjectAudit,
  auditMigrations,
  getAuditToken,
} from 'nestjs-audit-chain';
import { Column, DataSource, DeleteQueryBuilder, Entity, PrimaryGeneratedColumn } from 'typeorm';
import { captureLogs, eventually, startApp, withApp } from './support/app.js';
import { DATABASES, createDatabase, withConnection } from './support/databases.js';

@Entity()
@Audited()
class Item {
  @PrimaryGeneratedColumn() id: number;
  @Column({ default: '' }) name: string;
}

const entities = [Item];
const memory = (options = {}) =>
  TypeOrmModule.forRoot({
    type: 'better-sqlite3',
    database: ':memory:',
    entities,
    synchronize: true,
    ...options,
  });

async function boot(metadata: ModuleMetadata) {
  @Module(metadata)
  class AppModule {}
  const logger = captureLogs();
  Logger.overrideLogger(logger);
  return {
    app: await NestFactory.createApplicationContext(AppModule, { logger, abortOnError: false }),
    ...logger,
  };
}

describe('set-up', () => {
  test("the module is attached before the application's onModuleInit", async () => {
    @Injectable()
    class Seeder implements OnModuleInit {
      constructor(private readonly dataSource: DataSource) {}
      onModuleInit() {
        return this.dataSource.manager.save(Item, { name: 'seed' });
      }
    }
    @Module({ providers: [Seeder] })
    class SeedModule {}
    const { app, logs } = await boot({ imports: [SeedModule, AuditModule.forRoot(), memory()] });
    expect(await app.get(AuditChainService).verifyChain()).toMatchObject({ valid: true, checked: 1 });
    expect(logs.filter((line) => line.startsWith('warn'))).toEqual([expect.stringContaining('has no keys')]);
    await app.close();
  });

  @Injectable()
  class Settings {
    createAuditOptions() {
      return { excludeFields: ['name'] };
    }
  }
  @Module({ providers: [Settings], exports: [Settings] })
  class SettingsModule {}

  test.each([
    [
      'useFactory',
      {
        imports: [SettingsModule],
        inject: [Settings],
        useFactory: async (s: Settings) => s.createAuditOptions(),
      },
    ],
    ['useClass', { useClass: Settings }],
    ['useExisting', { imports: [SettingsModule], useExisting: Settings }],
  ])('forRootAsync takes %s', async (_, options) => {
    const { app } = await boot({ imports: [memory(), AuditModule.forRootAsync(options)] });
    await app.get(DataSource).manager.save(Item, { name: 'a' });
    expect((await app.get(AuditQueryService).history(Item, 1))[0].newValues).toEqual({ id: 1 });
    await app.close();
  });

  test('a data source that the application initializes itself is attached then', async () => {
    const { app } = await boot({ imports: [memory({ manualInitialization: true }), AuditModule.forRoot()] });
    await (await app.get(DataSource).initialize()).manager.save(Item, {});
    expect((await app.get(AuditChainService).verifyChain()).checked).toBe(1);
    await app.close();
  });

  test('importing the module without forRoot() says what to do', async () => {
    await expect(boot({ imports: [memory(), AuditModule] })).rejects.toThrow('Import AuditModule.forRoot()');
  });

  test('two named data sources have separate trails', async () => {
    @Injectable()
    class Billing {
      constructor(
        @InjectAudit(AuditChainService, 'billing') readonly named: AuditChainService,
        readonly plain: AuditChainService,
      ) {}
    }
    const { app } = await boot({
      imports: [
        memory({ name: 'billing' }),
        memory(),
        AuditModule.forRoot({ dataSource: 'billing' }),
        AuditModule.forRoot(),
      ],
      providers: [Billing],
    });
    await app.get(DataSource).manager.save(Item, {});
    await app.get<DataSource>(getDataSourceToken('billing')).manager.save(Item, [{}, {}]);
    const { named, plain } = app.get(Billing);
    const [billing, main] = [await named.verifyChain(), await plain.verifyChain()];
    expect([billing.checked, main.checked]).toEqual([2, 1]);
    expect(billing.head!.chainId).not.toBe(main.head!.chainId);
    expect(app.get(getAuditToken(AuditChainService, 'billing'))).toBe(named);
    await app.close();
  });

  test('an @Audited entity on a data source without the module is reported, and left alone', async () => {
    const { app, logs } = await boot({
      imports: [memory({ entities: [] }), memory({ name: 'other' }), AuditModule.forRoot()],
    });
    expect(logs).toContainEqual(expect.stringMatching(/^warn: Changes to Item are not recorded/));
    await app.get<DataSource>(getDataSourceToken('other')).manager.save(Item, {});
    expect((await app.get(AuditChainService).verifyChain()).checked).toBe(0);
    await app.close();
  });

  test('a name in the exclusion lists that matches nothing is reported', () =>
    withApp('sqlite', { entities, audit: { excludeFields: ['nmae'] } }, async ({ logs }) => {
      expect(logs).toContainEqual(expect.stringContaining('"nmae" in excludeFields'));
    }));
});

describe('start-up stops with cause and fix', () => {
  test.each([
    [{ auditall: true }, 'has no "auditall". Did you mean "auditAll"?'],
    [{ onError: 'ignore' }, "onError must be one of 'throw', 'log'"],
    [{ excludeFields: 'name' }, 'excludeFields must be an array'],
    [{ tablePrefix: 'a;b' }, 'tablePrefix must be up to 40 letters'],
    [{ chain: { keys: [{ id: 'a', secret: undefined }] } }, 'chain.keys[0].secret is required'],
    [{ chain: { sealInterval: 5 } }, 'Did you mean "sealIntervalMs"?'],
    [{ limits: { depth: 0 } }, 'limits.depth must be a whole number from 1'],
    [{ schema: 'audit' }, 'SQLite has no schemas'],
    [{ dataSource: 'absent' }, 'There is no data source named "absent"'],
    [
      { entities: [{ entity: Item, exclude: ['nme'] }] },
      'names "nme", which is not one of its fields. Did you mean "name"?',
    ],
    [
      { entities: [{ entity: Item, hooks: { afterChange: { delete: {} } } }] },
      'hooks.afterChange has no "delete"',
    ],
    [{ entities: [{ entity: 'Absent' }] }, 'entities[0] is not an entity of the data source'],
  ])('for the options %j', async (audit, message) => {
    const starting = startApp('sqlite', { entities, audit: audit as object });
    await expect(starting).rejects.toThrow(AuditSetupError);
    await expect(starting).rejects.toThrow(message);
  });

  test('for a driver that is not supported', async () => {
    const dataSource = new DataSource({ type: 'cockroachdb', timeTravelQueries: false });
    const orm = TypeOrmModule.forRootAsync({
      useFactory: () => ({ manualInitialization: true }),
      dataSourceFactory: async () => dataSource,
    });
    await expect(boot({ imports: [orm, AuditModule.forRoot()] })).rejects.toThrow(
      'The "cockroachdb" driver is not supported',
    );
  });

  test('for a data source that is audited twice', async () => {
    await expect(startApp('sqlite', { entities, imports: [AuditModule.forRoot()] })).rejects.toThrow(
      'audited already',
    );
  });

  test('for a TypeORM whose writes do not pass through the hooks', async () => {
    const { execute } = DeleteQueryBuilder.prototype;
    DeleteQueryBuilder.prototype.execute = async function (this: any) {
      return this.queryRunner.query(this.getQuery(), [], true);
    };
    const starting = startApp('sqlite', { entities }).finally(
      () => (DeleteQueryBuilder.prototype.execute = execute),
    );
    await expect(starting).rejects.toThrow('delete does not pass through the hooks');
  });
});

describe.each(DATABASES)('the tables on %s', (name) => {
  let db: Awaited<ReturnType<typeof createDatabase>>;
  const typeorm = { synchronize: false };
  beforeEach(async () => {
    db = await createDatabase(name);
    await withConnection({ ...db.options, entities, synchronize: true }, async () => undefined);
  });
  afterEach(() => db.drop());

  test('stop the start-up if they are missing', () =>
    expect(startApp(db, { entities, typeorm })).rejects.toThrow(
      'Table "audit_logs" is missing. Run the migrations from auditMigrations(), or set migrate: true.',
    ));

  test('are made once by instances that start together with migrate: true', async () => {
    const apps = await Promise.all(
      [1, 2, 3].map(() => startApp(db, { entities, typeorm, audit: { migrate: true } })),
    );
    for (const t of apps) await t.manager.save(Item, {});
    expect(await apps[0].chain.verifyChain()).toMatchObject({ valid: true, checked: 3 });
    for (const t of apps) await t.close();
  });

  test('are made by auditMigrations(), which reverts only while they are empty', async () => {
    const options = { ...db.options, migrations: auditMigrations({ tablePrefix: 'trail_' }) };
    await withConnection(options, async (plain) => {
      await plain.runMigrations();
      await plain.undoLastMigration();
      await plain.runMigrations();
    });
    await withApp(db, { entities, typeorm, audit: { tablePrefix: 'trail_' } }, async (t) => {
      await t.manager.save(Item, {});
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 1 });
    });
    await expect(withConnection(options, (plain) => plain.undoLastMigration())).rejects.toThrow(
      'holds entries',
    );
  });

  test("survive a restart with synchronize, and stay out of TypeORM's schema changes", async () => {
    await withApp(db, { entities }, (t) => t.manager.save(Item, {}));
    await withApp(db, { entities }, async (t) => {
      expect((await t.dataSource.driver.createSchemaBuilder().log()).upQueries).toEqual([]);
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 1 });
    });
  });

  test('come back after synchronize(true)', () =>
    withApp(db, { entities }, async (t) => {
      await t.manager.save(Item, [{}, {}]);
      await t.chain.seal();
      await t.dataSource.synchronize(true);
      await t.manager.save(Item, {});
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 1 });
    }));

  test('of a later format stop the start-up', async () => {
    await withApp(db, { entities }, (t) => t.manager.query('UPDATE audit_head SET version = 2'));
    await expect(startApp(db, { entities })).rejects.toThrow('The audit tables are in format 2');
  });
});

describe.each(DATABASES)('a data source that is destroyed and initialized again, on %s', (name) => {
  test('is audited as before', () =>
    withApp(name, { entities }, async (t) => {
      for (const round of ['first', 'second']) {
        await t.dataSource.destroy();
        await t.dataSource.initialize();
        await t.manager.save(Item, { name: round });
        await t.audit.record(null, 'noted');
        await t.audit.recordCall({ url: 'https://example.test/' });
        await t.audit.flush();
        expect((await t.take()).map(({ kind }) => kind)).toEqual(['change', 'event', 'call']);
      }
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 6 });
      expect((await t.app.get(AuditHealthIndicator).isHealthy()).audit.status).toBe('up');
      expect(t.logs.filter((line) => line.startsWith('error'))).toEqual([]);
    }));

  test('lets no write through unrecorded meanwhile', () =>
    withApp(name, { entities }, async (t) => {
      await t.dataSource.destroy();
      let done = false;
      const initializing = t.dataSource.initialize().finally(() => (done = true));
      const refusals = new Set<string>();
      while (!done) {
        await t.manager.insert(Item, { name: 'early' }).catch((error) => refusals.add(error.name));
        await new Promise(setImmediate);
      }
      await initializing;
      await t.manager.insert(Item, { name: 'late' });
      expect(refusals).toContain('AuditRecordError');
      expect(await t.query.count()).toBe(await t.manager.count(Item));
    }));

  test('stays closed if the module cannot be attached', () =>
    withApp(name, { entities }, async (t) => {
      await t.manager.query('UPDATE audit_head SET version = 99');
      await t.dataSource.destroy();
      await expect(t.dataSource.initialize()).rejects.toThrow('format 99');
      expect(t.dataSource.isInitialized).toBe(false);
    }));

  test('is left alone once the application has shut down', async () => {
    const db = await createDatabase(name);
    const { dataSource } = await withApp(db, { entities }, async (t) => t);
    await dataSource.initialize();
    await dataSource.manager.save(Item, {});
    expect(await dataSource.query('SELECT id FROM audit_logs')).toEqual([]);
    await dataSource.destroy();
    await db.drop();
  });
});

test.each(DATABASES)('dropping the schema right after a write logs no error, on %s', (name) =>
  withApp(name, { entities, audit: { chain: { sealIntervalMs: 0 } } }, async (t) => {
    for (let round = 0; round < 3; round++) {
      await t.manager.save(Item, {});
      await t.dataSource.synchronize(true);
    }
    await t.manager.save(Item, {});
    await eventually(async () => expect((await t.entries()).map(({ sequence }) => sequence)).toEqual([1]));
    expect(t.logs.filter((line) => line.startsWith('error'))).toEqual([]);
  }),
);
