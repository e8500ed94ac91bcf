import { jest } from '@jest/globals';
import { AuditHealthIndicator, Audited, auditMigrations } from 'nestjs-audit-chain';
import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm';
import type { QueryRunner } from 'typeorm';
import { eventually, useApp, withApp } from '../support/app.js';
import type { TestApp } from '../support/app.js';
import { DATABASES, withConnection } from '../support/databases.js';

@Entity()
@Audited()
class Task {
  @PrimaryColumn() id: number;
  @Column({ default: '' }) title: string;
}

const entities = [Task];
const events = async (t: TestApp) => (await t.entries()).map(({ event }) => event);

/** Each sends all statements down one runner, and returns how to stop. */
const PINS: Record<string, (dataSource: DataSource, runner: QueryRunner) => () => void> = {
  'the prototype of DataSource'(_, runner) {
    const { createQueryRunner } = DataSource.prototype;
    DataSource.prototype.createQueryRunner = () => runner;
    return () => (DataSource.prototype.createQueryRunner = createQueryRunner);
  },
  'the data source'(dataSource, runner) {
    const { createQueryRunner } = dataSource;
    dataSource.createQueryRunner = () => runner;
    return () => (dataSource.createQueryRunner = createQueryRunner);
  },
  'the root manager'({ manager }, queryRunner) {
    Object.assign(manager, { queryRunner });
    return () => Object.assign(manager, { queryRunner: undefined });
  },
};

describe.each(DATABASES)('on %s', (name) => {
  const t = useApp(name, { entities });

  test.each(Object.keys(PINS))(
    'a transactional test that patches %s sees its entries, and leaves none',
    async (way) => {
      const runner = t.dataSource.createQueryRunner();
      const { release } = runner;
      runner.release = async () => undefined;
      const unpin = PINS[way]!(t.dataSource, runner);
      await runner.startTransaction();
      try {
        await t.manager.save(Task, { id: 1 });
        await t.dataSource.transaction((manager) => manager.update(Task, 1, { title: 'y' }));
        await t.audit.record({ type: Task, id: 1 }, 'reviewed');
        await t.audit.record({ type: Task, id: 1 }, 'approved', { manager: t.manager });
        expect(await events(t)).toEqual(['created', 'updated', 'reviewed', 'approved']);
      } finally {
        await runner.rollbackTransaction();
        unpin();
        await Object.assign(runner, { release }).release();
      }
      await t.audit.flush();
      expect([await events(t), await t.manager.count(Task)]).toEqual([[], 0]);
    },
  );

  test("a later patch of the runners' prototype sees audited writes", async () => {
    const prototype = Object.getPrototypeOf(t.dataSource.createQueryRunner());
    const { query } = prototype;
    const seen: string[] = [];
    prototype.query = function (text: string, ...rest: unknown[]) {
      seen.push(text);
      return query.call(this, text, ...rest);
    };
    await t.manager.insert(Task, { id: 2 }).finally(() => (prototype.query = query));
    expect(seen).toContainEqual(expect.stringMatching(/^INSERT INTO .task/));
    expect(await t.take()).toHaveLength(1);
  });

  test('a wrapper of query() may add comments and copy parameters, but not rewrite an audited write', async () => {
    const runner = t.dataSource.createQueryRunner();
    const { query } = runner;
    const wrap = (rewrite: (text: string) => string, copy: boolean) =>
      Object.assign(runner, {
        query: (text: string, values: unknown[], structured: true) =>
          query.call(runner, rewrite(text), copy ? values?.slice() : values, structured),
      });
    try {
      await wrap((text) => `${text} /* traced */`, true).manager.insert(Task, { id: 3 });
      const narrowed = wrap((text) => `${text} AND 1 = 0`, false).manager.delete(Task, 3);
      await expect(narrowed).rejects.toThrow('has rewritten a write');
    } finally {
      await Object.assign(runner, { query }).release();
    }
    expect((await t.take()).map(({ event }) => event)).toEqual(['created']);
  });

  test('the comments of such a wrapper reach the driver', async () => {
    const runner = t.dataSource.createQueryRunner();
    const { query } = runner;
    const client = await runner.connect();
    const method = name === 'sqlite' ? 'prepare' : 'query';
    const sending = jest.spyOn(client, method);
    let after = '; -- route=a';
    runner.query = (text: string, values?: unknown[], structured?: any) =>
      query.call(runner, structured ? `/* app */ ${text}${after}` : text, values, structured);
    try {
      await runner.manager.insert(Task, { id: 4 });
      await runner.manager.update(Task, 4, { title: 'y' });
      await runner.manager.upsert(Task, { id: 4, title: 'z' }, ['id']);
      await runner.manager.delete(Task, 4);
      const texts = sending.mock.calls.map(([given]: any[]) => given.text ?? given.sql ?? given);
      expect(texts.filter((text) => /\/\* app \*\/ .* -- route=a\n/s.test(text))).toHaveLength(4);
      after = ' /*! AND 1 = 0 */';
      await expect(runner.manager.delete(Task, 3)).rejects.toThrow('has rewritten a write');
    } finally {
      sending.mockRestore();
      await Object.assign(runner, { query }).release();
    }
    expect((await t.take()).map(({ event }) => event)).toEqual(['created', 'updated', 'updated', 'deleted']);
  });

  const tables = ['task', 'audit_logs', 'audit_chain', 'audit_head', 'audit_waiting'];
  const empty = async (source: DataSource, order: string[]) => {
    for (const table of order)
      await source.query(`${name === 'sqlite' ? 'DELETE FROM' : 'TRUNCATE'} ${table}`);
  };
  const RESETS: Record<string, (app: TestApp) => Promise<unknown>> = {
    'emptying every table': (app) => empty(app.dataSource, tables),
    'emptying them in another order': (app) => empty(app.dataSource, tables.toReversed()),
    'emptying them from outside': (app) =>
      app.chain.seal().then(() => withConnection(app.db.options, (plain) => empty(plain, tables))),
    async 'emptying them in a transaction'({ chain, dataSource }) {
      await chain.seal();
      await dataSource.transaction(async (manager) => {
        for (const table of tables) await manager.query(`DELETE FROM ${table}`);
      });
    },
    async 'dropDatabase() and runMigrations()'({ dataSource }) {
      await dataSource.dropDatabase();
      await dataSource.runMigrations();
      await dataSource.driver.createSchemaBuilder().build();
    },
  };

  test.each(Object.keys(RESETS))('%s starts a new chain', (way) => {
    const chain = { keys: [{ id: 'test', secret: 'x'.repeat(40) }], sealIntervalMs: 1 };
    return withApp(
      name,
      { entities, audit: { chain }, typeorm: { migrations: auditMigrations() } },
      async (app) => {
        await app.manager.insert(Task, { id: 1 });
        const health = async () => (await app.app.get(AuditHealthIndicator).isHealthy()).audit.status;
        expect(await health()).toBe('up');
        await RESETS[way]!(app);
        expect(await health()).toBe('up');
        await app.manager.insert(Task, { id: 1 });
        await eventually(async () =>
          expect((await app.entries()).map(({ sequence }) => sequence)).toEqual([1]),
        );
        expect(await app.chain.verifyChain()).toMatchObject({ valid: true, checked: 1 });
        expect(await health()).toBe('up');
      },
    );
  });
});

const status = async (t: TestApp) => (await t.app.get(AuditHealthIndicator).isHealthy()).audit.status;

test('without synchronize, a probe reports that the chain it has seen is gone', () =>
  withApp('sqlite', { audit: { migrate: true }, typeorm: { synchronize: false } }, async (t) => {
    await t.audit.record(null, 'seen');
    await t.chain.seal();
    expect(await status(t)).toBe('up');
    await t.dataSource.transaction(async (manager) => {
      for (const table of ['logs', 'chain', 'head']) await manager.query(`DELETE FROM audit_${table}`);
    });
    await t.chain.seal();
    expect(await status(t)).toBe('down');
  }));

test('a finding goes with the database that the application drops', () =>
  withApp('sqlite', { entities }, async (t) => {
    await t.manager.insert(Task, { id: 1 });
    await t.chain.seal();
    await t.manager.query("UPDATE audit_logs SET user_id = 'someone'");
    expect(await status(t)).toBe('down');
    await t.dataSource.synchronize(true);
    expect(await status(t)).toBe('up');
  }));

test('without migrate, emptied tables are damage', () =>
  withApp(
    'sqlite',
    { entities, audit: { migrate: false }, typeorm: { migrations: auditMigrations(), migrationsRun: true } },
    async (t) => {
      await t.manager.query('DELETE FROM audit_head');
      expect((await t.chain.verifyChain()).errors).toMatchObject([{ reason: 'head_mismatch' }]);
    },
  ));
