import { createRequire } from 'node:module';
import { AuditSetupError, Audited } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn, QueryFailedError } from 'typeorm';
import type { EntityManager } from 'typeorm';
import { brief, eventually, startApp, useApp } from '../../support/app.js';
import { onDatabases, withConnection } from '../../support/databases.js';

@Entity()
@Audited()
class Job {
  @PrimaryColumn() id: number;
  @Column({ default: 0 }) n: number;
}

const entities = [Job];

onDatabases(['postgres', 'mariadb'], "the driver's own time limit", (name) => {
  const isPostgres = name === 'postgres';
  const t = useApp(name, {
    entities,
    // With triggers the write may commit, as it has its entry.
    audit: { capture: 'orm' },
    typeorm: isPostgres
      ? { extra: { query_timeout: 1000 } }
      : { enableQueryTimeout: true, maxQueryExecutionTime: 1000, logger: 'debug' },
  });
  const slowly = (m: EntityManager, id: number) =>
    m.update(Job, id, { n: () => (isPostgres ? '(SELECT 1 FROM pg_sleep(1.5))' : '1 + SLEEP(1.5)') });

  test('leaves a refused write its error', async () => {
    await t.manager.insert(Job, { id: 1 });
    await expect(t.manager.insert(Job, { id: 1 })).rejects.toThrow(QueryFailedError);
    expect((await t.take()).map(brief)).toEqual([['created', 'Job', '1', null, { id: 1, n: 0 }]]);
  });

  test('ends a slow write, which does not commit', async () => {
    await t.manager.insert(Job, { id: 2 });
    await t.take();
    await expect(slowly(t.manager, 2)).rejects.toThrow(/timeout/);
    expect(await t.manager.findOneBy(Job, { id: 2 })).toEqual({ id: 2, n: 0 });
    expect(await t.take()).toEqual([]);
  });

  test('cannot be swallowed to commit a change that has no entry', async () => {
    await t.manager.insert(Job, { id: 3 });
    await t.take();
    await expect(t.dataSource.transaction((m) => slowly(m, 3).catch(() => undefined))).rejects.toThrow();
    expect(await t.manager.findOneBy(Job, { id: 3 })).toEqual({ id: 3, n: 0 });
    expect(await t.take()).toEqual([]);
  });
});

onDatabases(['postgres'], 'a ROLLBACK that times out unsent', (name) => {
  const t = useApp(name, { entities, typeorm: { extra: { query_timeout: 500 } } });

  test("does not leave the sealer's transaction open in the pool", () =>
    withConnection(t.db.options, async (other) => {
      await other.transaction(async (m) => {
        await m.query('LOCK TABLE audit_chain IN SHARE MODE');
        await t.manager.insert(Job, { id: 1 });
        await expect(t.chain.seal()).rejects.toThrow();
      });
      await eventually(async () => {
        await t.chain.seal();
        expect(await other.query('SELECT seq FROM audit_head FOR UPDATE NOWAIT')).toEqual([{ seq: '1' }]);
      }, 5000);
    }));
});

onDatabases(['mariadb'], "the application's typeCast", (name) => {
  const typeCast = (field: { type: string; string(): string | null }, next: () => unknown) =>
    field.type === 'TINY' ? field.string() === '1' : next();
  const t = useApp(name, { entities, typeorm: { extra: { typeCast } } });

  test('does not reach the trail', async () => {
    await t.manager.insert(Job, { id: 1 });
    await t.chain.seal();
    expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 1 });
  });
});

onDatabases(['sqlite'], 'a list of booleans as a parameter', (name) => {
  const t = useApp(name, { entities });

  test('is taken in the condition of a write, if it is in that of a read', async () => {
    await t.manager.insert(Job, { id: 1 });
    const flags = [true, false];
    const failureOf = (work: Promise<unknown>) =>
      work.then(
        () => undefined,
        ({ message }) => message,
      );
    const jobs = () => t.manager.createQueryBuilder(Job, 'job').where('n IN (:...flags)', { flags });
    // TypeORM 0.3 cannot bind such a list at all.
    const failure = await failureOf(jobs().getCount());
    expect(await failureOf(jobs().delete().execute())).toBe(failure);
    expect((await t.take()).map(({ event }) => event)).toEqual(
      failure ? ['created'] : ['created', 'deleted'],
    );
  });
});

onDatabases(['postgres'], 'pg-native', (name) => {
  test('is refused at start-up', async () => {
    const pg = createRequire(import.meta.url)('pg');
    // What tells its client apart, without a compiler to build it.
    class Client extends pg.Client {
      native = {};
    }
    const starting = startApp(name, { entities, typeorm: { extra: { Client } } });
    await expect(starting).rejects.toThrow(AuditSetupError);
    await expect(starting).rejects.toThrow('pg-native');
  });
});

onDatabases(['mariadb'], 'a table whose key is only a unique index', (name) => {
  const t = useApp(name, { entities });

  test('is recorded', async () => {
    await t.manager.query('ALTER TABLE job DROP PRIMARY KEY, ADD UNIQUE (id)');
    await t.manager.insert(Job, { id: 1 });
    await t.manager.update(Job, 1, { n: 1 });
    expect((await t.take()).map(brief)).toEqual([
      ['created', 'Job', '1', null, { id: 1, n: 0 }],
      ['updated', 'Job', '1', { n: 0 }, { n: 1 }],
    ]);
    await t.unrecorded('UPDATE job SET n = 2');
    expect(await t.query.findDrift(Job)).toHaveLength(1);
  });
});
