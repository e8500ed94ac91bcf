import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Controller, Get, Inject, Injectable, Module, Post } from '@nestjs/common';
import { NestFactory, REQUEST } from '@nestjs/core';
import { TypeOrmModule } from '@nestjs/typeorm';
import {
  AuditAlter,
  AuditEvent,
  AuditModule,
  AuditQueryService,
  AuditRegistry,
  AuditService,
  generateCheckpointKeys,
} from 'nestjs-audit-chain';
import type { AuditDraft } from 'nestjs-audit-chain';
import { AuditViewerModule } from 'nestjs-audit-chain/viewer';
import { DataSource } from 'typeorm';
import type { DataSourceOptions } from 'typeorm';
import { captureLogs, eventually, useApp, withApp } from '../support/app.js';
import { DATABASES, createDatabase } from '../support/databases.js';
import type { TestDatabase } from '../support/databases.js';
import { Client, MODES } from '../support/tenants.js';

const client = (id: number) => ({ id, name: 'a', tier: 'basic' });
const sourceOn = ({ options }: Pick<TestDatabase, 'options'>) =>
  new DataSource({ ...options, entities: [Client], synchronize: true });
const inMemory = () => sourceOn({ options: { type: 'better-sqlite3', database: ':memory:' } });

@Injectable()
class Marker {
  @AuditAlter()
  mark(draft: AuditDraft) {
    draft.description = 'altered';
  }
}

describe.each(DATABASES.flatMap((name) => MODES.map((capture) => [name, capture] as const)))(
  'a data source made at run time on %s, captured by %s',
  (name, capture) => {
    test("has a trail of its own, with the application's options and alterers, until it is detached", () =>
      withApp('sqlite', { audit: { capture }, providers: [Marker] }, async (t) => {
        const registry = t.app.get(AuditRegistry);
        const db = await createDatabase(name);
        const dataSource = await sourceOn(db).initialize();
        try {
          const [trail, again] = await Promise.all([
            registry.attach(dataSource, { tenantId: 'north' }),
            registry.attach(dataSource),
          ]);
          expect([again, registry.of(dataSource), ...registry.all()].map((each) => each === trail)).toEqual([
            true,
            true,
            true,
          ]);
          await dataSource.manager.insert(Client, client(1));
          expect(await trail.query.history(Client, 1)).toMatchObject([
            { tenantId: 'north', description: 'altered' },
          ]);
          await eventually(async () => expect((await trail.query.history(Client, 1))[0]!.sequence).toBe(1));
          expect((await trail.health.isHealthy()).audit.status).toBe('up');
          expect(await t.entries()).toEqual([]);

          await trail.detach();
          expect([registry.of(dataSource), registry.all()]).toEqual([undefined, []]);
          await dataSource.manager.insert(Client, client(2));
          expect(t.logs.join()).toMatch(/Client are not recorded.*AuditRegistry/);
          const next = await registry.attach(dataSource);
          await dataSource.manager.insert(Client, client(3));
          expect(await next.query.history(Client, 3)).toHaveLength(1);
          expect(await next.chain.verifyChain()).toMatchObject({ valid: true });
        } finally {
          await dataSource.destroy();
          await db.drop();
        }
        expect(registry.all()).toEqual([]);
      }));
  },
);

describe('the registry', () => {
  const t = useApp('sqlite', {
    audit: {
      retention: { days: 30, includeChained: true },
      sinks: [{ name: 'none', write: () => undefined }],
    },
  });
  const registry = () => t.app.get(AuditRegistry);

  test("finds the module's own trail, and refuses what is no data source or option", async () => {
    expect(registry().of(t.dataSource)?.query).toBe(t.query);
    await expect(registry().attach({} as DataSource)).rejects.toThrow(/must be a DataSource/);
    await expect(registry().attach(inMemory(), { tenant: 1 } as object)).rejects.toThrow(/tenantId/);
  });

  test('follows a data source from its initialize() on', async () => {
    const dataSource = inMemory();
    const trail = await registry().attach(dataSource);
    await dataSource.initialize();
    await dataSource.manager.insert(Client, client(1));
    expect(await trail.query.count()).toBe(1);
    await dataSource.destroy();
    expect(registry().of(dataSource)).toBeUndefined();
  });

  test('can be asked again after a failure', async () => {
    const dataSource = await inMemory().initialize();
    await expect(registry().attach(dataSource, { migrate: false })).rejects.toThrow(/is missing/);
    expect(await (await registry().attach(dataSource)).query.count()).toBe(0);
    await dataSource.destroy();
  });

  test.each(MODES)('keeps nothing of a data source that is gone, captured by %s', async (capture) => {
    setFlagsFromString('--expose-gc');
    const collect = runInNewContext('gc') as () => void;
    const use = async (detaches: boolean) => {
      const dataSource = await inMemory().initialize();
      const trail = await registry().attach(dataSource, { capture });
      await dataSource.manager.insert(Client, client(1));
      if (detaches) await trail.detach();
      await dataSource.destroy();
      return new WeakRef(dataSource);
    };
    const gone = [await use(true), await use(false)];
    await eventually(async () => {
      await nextTurn();
      collect();
      expect(gone.filter((each) => each.deref()).length).toBe(0);
    }, 3000);
  });

  test('gives each chain a folder of its own for checkpoints, and seals at shutdown', async () => {
    const store = mkdtempSync(join(tmpdir(), 'audit-test-'));
    const { signerKey } = generateCheckpointKeys('tenants');
    const dbs = [await createDatabase('sqlite'), await createDatabase('sqlite')];
    const sources = await Promise.all(dbs.map((db) => sourceOn(db).initialize()));
    await withApp('sqlite', { audit: { chain: { checkpoints: { signerKey, store } } } }, async ({ app }) => {
      for (const dataSource of sources) {
        await app.get(AuditRegistry).attach(dataSource);
        await dataSource.manager.insert(Client, client(1));
      }
    });
    const folders = readdirSync(store).filter((name) => name.startsWith('test_sqlite-'));
    expect(folders.map((folder) => readdirSync(join(store, folder)).length > 0)).toEqual([true, true]);
    for (const dataSource of sources) await dataSource.destroy();
    for (const db of dbs) await db.drop();
    rmSync(store, { recursive: true });
  });

  test("lets the viewer show the trail that a request is given, and never the module's own in its place", async () => {
    const dataSource = await inMemory().initialize();
    const viewer = AuditViewerModule.register({
      authorize: () => true,
      trail: ({ headers }, moduleRef) =>
        headers.tenant ? moduleRef.get(AuditRegistry, { strict: false }).of(dataSource) : undefined,
    });
    await withApp('sqlite', { imports: [viewer], http: 'express' }, async ({ app, url, audit }) => {
      await app.get(AuditRegistry).attach(dataSource);
      await dataSource.manager.insert(Client, client(1));
      await audit.record(null, 'own');
      const entries = (headers = {}) => fetch(`${url}/audit/api/entries`, { headers });
      expect(await (await entries({ tenant: 'north' })).json()).toMatchObject({
        value: [{ event: 'created' }],
      });
      expect((await entries()).status).toBe(404);
    });
    await dataSource.destroy();
  });

  test('serves an application that has no data source of its own', async () => {
    @Module({ imports: [AuditModule.forRoot({ dataSource: false })] })
    class AppModule {}
    const app = await NestFactory.createApplicationContext(AppModule, {
      logger: captureLogs(),
      abortOnError: false,
    });
    const dataSource = await inMemory().initialize();
    const trail = await app.get(AuditRegistry).attach(dataSource);
    await app.get(AuditService).run({ userId: 7 }, () => dataSource.manager.insert(Client, client(1)));
    expect(await trail.query.history(Client, 1)).toMatchObject([{ userId: '7' }]);
    await expect(app.get(AuditService).record(null, 'lost')).rejects.toThrow(/AuditRegistry/);
    await expect(app.get(AuditQueryService).count()).rejects.toThrow(/AuditRegistry/);
    await app.close();
    await dataSource.destroy();
  });
});

test.each(MODES)(
  "a request-scoped data source gives each request its tenant's trail, captured by %s",
  async (capture) => {
    const dbs = { north: await createDatabase('sqlite'), south: await createDatabase('sqlite') };
    const pool = new Map<unknown, DataSource>();
    @Controller('clients')
    class Writer {
      constructor(@Inject(DataSource) private readonly dataSource: DataSource) {}

      @Post()
      @AuditEvent('signed_up')
      async add() {
        await this.dataSource.manager.insert(Client, client(await this.dataSource.manager.count(Client)));
      }
    }
    @Controller('events')
    class Reader {
      constructor(@Inject(AuditQueryService) private readonly query: AuditQueryService) {}

      @Get()
      async list() {
        return (await this.query.find({ order: 'asc' })).items.map(({ event }) => event);
      }
    }
    const orm = TypeOrmModule.forRootAsync({
      inject: [REQUEST],
      useFactory: ({ headers }: { headers: { tenant: keyof typeof dbs } }) =>
        sourceOn(dbs[headers.tenant]).options,
      async dataSourceFactory(options) {
        const { database } = options as DataSourceOptions;
        if (!pool.has(database)) pool.set(database, await new DataSource(options!).initialize());
        return pool.get(database)!;
      },
    });
    @Module({ imports: [orm, AuditModule.forRoot({ capture })], controllers: [Writer, Reader] })
    class AppModule {}
    const app = await NestFactory.create(AppModule, {
      logger: captureLogs(),
      abortOnError: false,
      forceCloseConnections: true,
    });
    await app.listen(0, '127.0.0.1');
    const url = await app.getUrl();
    try {
      for (const tenant of ['north', 'south', 'north'])
        expect((await fetch(`${url}/clients`, { method: 'POST', headers: { tenant } })).status).toBe(201);
      const events = async (tenant: string) => (await fetch(`${url}/events`, { headers: { tenant } })).json();
      expect(await events('north')).toEqual(['created', 'signed_up', 'created', 'signed_up']);
      expect(await events('south')).toEqual(['created', 'signed_up']);
    } finally {
      await app.close();
      for (const dataSource of pool.values()) await dataSource.destroy();
      for (const db of Object.values(dbs)) await db.drop();
    }
  },
);
