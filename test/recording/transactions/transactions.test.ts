import { setTimeout as sleep } from 'node:timers/promises';
import { AuditRecordError, Audited } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn, PrimaryGeneratedColumn, QueryFailedError } from 'typeorm';
import type { EntityManager } from 'typeorm';
import { useApp, withApp } from '../../support/app.js';
import type { TestApp } from '../../support/app.js';
import { DATABASES, createDatabase, onDatabases, withConnection } from '../../support/databases.js';

@Entity()
@Audited()
class Item {
  @PrimaryColumn() id: number;
  @Column({ default: 0 }) n: number;
}

@Entity()
@Audited()
class Counted {
  @PrimaryGeneratedColumn() id: number;
  @Column() n: number;
}

const boom = new Error('boom');
const add = (manager: EntityManager, id: number) => manager.save(Item, { id });
const times = <T>(count: number, fn: (at: number) => Promise<T>) =>
  Promise.all(Array.from({ length: count }, (_, at) => fn(at)));

/** The ids of the rows, after checking that they are exactly those with a `created` entry. */
async function survivors(t: TestApp) {
  const ids = (await t.manager.find(Item, { order: { id: 'ASC' } })).map(({ id }) => id);
  const created = (await t.take()).filter(({ event }) => event === 'created');
  expect(created.map(({ entityId }) => Number(entityId)).sort((a, b) => a - b)).toEqual(ids);
  expect((await t.chain.verifyChain()).errors).toEqual([]);
  return ids;
}

function useItems(name: (typeof DATABASES)[number], typeorm = {}) {
  const t = useApp(name, { entities: [Item, Counted], typeorm });
  beforeEach(() => t.manager.query('DELETE FROM item').then(t.take));
  return t;
}

describe.each(DATABASES)('transactions on %s', (name) => {
  const t = useItems(name);

  test('a rollback leaves no entry and no gap', async () => {
    await add(t.manager, 1);
    await expect(t.dataSource.transaction((m) => add(m, 2).then(() => Promise.reject(boom)))).rejects.toBe(
      boom,
    );
    await add(t.manager, 3);
    await t.chain.seal();
    const sequences = (await t.entries()).slice(-2).map(({ sequence }) => sequence!);
    expect(sequences[1] - sequences[0]).toBe(1);
    expect(await survivors(t)).toEqual([1, 3]);
  });

  test('an inner rollback keeps what the outer transaction commits', async () => {
    await t.dataSource.transaction(async (outer) => {
      await add(outer, 1);
      await outer
        .transaction((inner) => add(inner, 2).then(() => Promise.reject(boom)))
        .catch(() => undefined);
      await outer.transaction((inner) => add(inner, 3));
      await add(outer, 4);
    });
    expect(await survivors(t)).toEqual([1, 3, 4]);
  });

  test('an outer rollback takes a committed inner transaction with it', async () => {
    const run = t.dataSource.transaction(async (outer) => {
      await outer.transaction((inner) => add(inner, 1));
      throw boom;
    });
    await expect(run).rejects.toBe(boom);
    expect(await survivors(t)).toEqual([]);
  });

  test('transactions and savepoints written as raw SQL are followed', async () => {
    const runner = t.dataSource.createQueryRunner();
    const insert = (id: number) => runner.manager.insert(Item, { id });
    for (const step of [
      'BEGIN',
      1,
      'SAVEPOINT s',
      2,
      'ROLLBACK TO SAVEPOINT s',
      3,
      'COMMIT',
      'BEGIN',
      4,
      'ROLLBACK',
      5,
    ]) {
      await (typeof step === 'number' ? insert(step) : runner.query(step));
    }
    await runner.release();
    expect(await survivors(t)).toEqual([1, 3, 5]);
  });

  test('writes sent side by side in one transaction are all recorded', async () => {
    await t.dataSource.transaction(async (m) => {
      await times(10, (id) => m.insert(Item, { id }));
      await times(10, () => m.increment(Item, { id: 0 }, 'n', 1));
    });
    expect((await t.query.history(Item, 0)).slice(-10).map(({ newValues }) => newValues!.n)).toEqual([
      1, 2, 3, 4, 5, 6, 7, 8, 9, 10,
    ]);
    expect(await survivors(t)).toHaveLength(10);
  });

  test("a failing statement throws the application's own error and records nothing", async () => {
    await add(t.manager, 1);
    const error = await t.manager.insert(Item, [{ id: 2 }, { id: 1 }]).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(QueryFailedError);
    expect(error.query).not.toMatch(/audit/);
    expect(await survivors(t)).toEqual([1]);
  });

  test('a failure that the transaction swallows leaves entries for exactly what commits', async () => {
    await t.dataSource.transaction(async (m) => {
      await add(m, 1);
      await m.insert(Item, { id: 1 }).catch(() => undefined);
    });
    // PostgreSQL turns the COMMIT of a failed transaction into a rollback.
    expect(await survivors(t)).toEqual(name === 'postgres' ? [] : [1]);
  });

  test('50 parallel updates by different users do not mix them up', async () => {
    await t.manager.insert(
      Item,
      Array.from({ length: 50 }, (_, id) => ({ id })),
    );
    await t.take();
    await times(50, (id) =>
      t.audit.run({ userId: `user ${id}` }, () => t.manager.update(Item, { id }, { n: 1 })),
    );
    const entries = await t.take();
    expect(entries).toHaveLength(50);
    expect(entries.filter(({ userId, entityId }) => userId !== `user ${entityId}`)).toEqual([]);
  });

  test('parallel upserts of one key give one creation and an unbroken sequence', async () => {
    await times(12, (at) => t.manager.upsert(Item, { id: 77, n: at + 1 }, ['id']));
    const entries = await t.take();
    expect(entries.map(({ event }) => event)).toEqual(['created', ...Array(11).fill('updated')]);
    expect(entries.slice(1).map(({ oldValues }) => oldValues!.n)).toEqual(
      entries.slice(0, -1).map(({ newValues }) => newValues!.n),
    );
  });

  test("the id of the application's last insert is not disturbed", async () => {
    const last = {
      sqlite: 'last_insert_rowid()',
      mariadb: 'LAST_INSERT_ID()',
      postgres: "currval('counted_id_seq')",
    }[name];
    const runner = t.dataSource.createQueryRunner();
    await runner.manager.insert(Counted, { n: 1 });
    await t.chain.seal();
    const [{ id }] = await runner.query(`SELECT ${last} AS id`);
    await runner.release();
    expect(Number(id)).toBe(1);
  });

  test('the sealer never joins a transaction that is open while it works', async () => {
    await add(t.manager, 1);
    const run = t.dataSource.transaction(async (m) => {
      await add(m, 2);
      await sleep(150);
      throw boom;
    });
    await expect(run).rejects.toBe(boom);
    expect(await survivors(t)).toEqual([1]);
  });
});

onDatabases(['postgres', 'mariadb'], 'concurrency', (name) => {
  const t = useItems(name, { poolSize: 4 });

  test('more writers than connections never wait for a second one', async () => {
    await times(40, (id) =>
      t.dataSource.transaction(async (m) => {
        await add(m, id);
        await t.audit.record({ type: Item, id }, 'checked');
        expect((await t.query.history(Item, id)).at(-1)!.event).toBe('checked');
      }),
    );
    expect(await survivors(t)).toHaveLength(40);
  });

  test.each(['REPEATABLE READ', 'SERIALIZABLE'] as const)(
    '%s transactions on different rows do not conflict',
    async (level) => {
      const runners = [t.dataSource.createQueryRunner(), t.dataSource.createQueryRunner()];
      for (const runner of runners) await runner.startTransaction(level);
      for (const [id, runner] of runners.entries()) await runner.manager.insert(Item, { id });
      for (const runner of runners.reverse()) {
        await runner.commitTransaction();
        await t.chain.seal();
        await runner.release();
      }
      expect(await survivors(t)).toEqual([0, 1]);
    },
  );

  test('old values are those of the moment of the write, not of the snapshot or of the entity', async () => {
    const item = await add(t.manager, 1);
    await t.dataSource.transaction(async (m) => {
      await m.find(Item);
      await t.manager.update(Item, 1, { n: 5 });
      await m.save(Item, { ...item, n: 6 });
    });
    expect((await t.take()).at(-1)).toMatchObject({ oldValues: { n: 5 }, newValues: { n: 6 } });
  });

  test('rows that start and stop matching under other writers never change unrecorded', async () => {
    await t.manager.insert(
      Item,
      Array.from({ length: 6 }, (_, id) => ({ id: id + 500 })),
    );
    const retry = (write: () => Promise<unknown>): Promise<unknown> =>
      write().catch((error) => (/deadlock/i.test(error.message) ? retry(write) : Promise.reject(error)));
    await times(3, async (writer) => {
      for (let round = 0; round < 25; round++) {
        const where = writer ? { id: 500 + ((round * writer) % 6) } : 'n % 2 = 1';
        await retry(() =>
          t.dataSource
            .createQueryBuilder()
            .update(Item)
            .set({ n: () => 'n + 1' })
            .where(where)
            .execute(),
        );
      }
    });
    for (const { id, n } of await t.manager.find(Item)) {
      expect((await t.query.history(Item, id)).map(({ newValues }) => newValues!.n)).toEqual(
        Array.from({ length: n + 1 }, (_, at) => at),
      );
    }
  });

  test('the loser of a deadlock leaves no entry', async () => {
    await t.manager.insert(Item, [{ id: 1 }, { id: 2 }]);
    await t.take();
    let arrived = 0;
    const cross = (first: number, second: number) =>
      t.dataSource.transaction(async (m) => {
        await m.update(Item, first, { n: first });
        for (arrived++; arrived < 2;) await sleep(5);
        await m.update(Item, second, { n: first });
      });
    const results = await Promise.allSettled([cross(1, 2), cross(2, 1)]);
    const winner = results.findIndex(({ status }) => status === 'fulfilled') + 1;
    expect(results[2 - winner]).toMatchObject({ reason: { message: expect.stringMatching(/deadlock/i) } });
    expect((await t.take()).map(({ newValues }) => newValues)).toEqual([{ n: winner }, { n: winner }]);
  });

  test('with a stale replica, old values and the trail come from the primary', async () => {
    const [primary, replica] = [await createDatabase(name), await createDatabase(name)];
    await withConnection({ ...replica.options, entities: [Item], synchronize: true }, (stale) =>
      stale.manager.insert(Item, { id: 1, n: -1 }),
    );
    const replication = { master: { url: primary.url }, slaves: [{ url: replica.url }] };
    await withApp(primary, { entities: [Item], typeorm: { url: undefined, replication } }, async (r) => {
      await r.manager.insert(Item, { id: 1, n: 1 });
      expect(await r.manager.find(Item)).toEqual([{ id: 1, n: -1 }]);
      await r.manager.update(Item, 1, { n: 2 });
      await r.manager.save(Item, { id: 1, n: 3 });
      expect((await r.take()).map(({ oldValues }) => oldValues)).toEqual([null, { n: 1 }, { n: 2 }]);
      expect(await r.chain.verifyChain()).toMatchObject({ valid: true, checked: 3 });
    }).finally(() => Promise.all([primary.drop(), replica.drop()]));
  });
});

onDatabases(['mariadb'], 'implicit commits', (name) => {
  const t = useItems(name);

  test('DDL in a transaction commits the entries along with the changes', async () => {
    const run = t.dataSource.transaction(async (m) => {
      await add(m, 1);
      await m.query('CREATE TABLE side (id int)');
      await m.insert(Item, { id: 2 });
      throw boom;
    });
    await expect(run).rejects.toBe(boom);
    expect(await survivors(t)).toEqual([1, 2]);
  });
});

describe.each(DATABASES)('an entry that cannot be stored on %s', (name) => {
  const broken = (onError: 'throw' | 'log', test: (t: TestApp) => Promise<void>) =>
    withApp(name, { entities: [Item], audit: { onError, capture: 'orm' } }, async (t) => {
      await t.manager.query('ALTER TABLE audit_logs RENAME TO elsewhere');
      await test(t);
    });
  const writes = (t: TestApp) => [
    () => add(t.manager, 1),
    () => t.manager.insert(Item, { id: 2 }),
    () => t.dataSource.transaction((m) => add(m, 3)),
  ];

  test("rolls its change back under onError: 'throw'", () =>
    broken('throw', async (t) => {
      for (const write of writes(t)) await expect(write()).rejects.toThrow(AuditRecordError);
      await t.manager.query('ALTER TABLE elsewhere RENAME TO audit_logs');
      await add(t.manager, 4);
      expect(await survivors(t)).toEqual([4]);
    }));

  test("lets it commit and reports the loss under onError: 'log'", () =>
    broken('log', async (t) => {
      for (const write of writes(t)) await write();
      expect(await t.manager.count(Item)).toBe(3);
      expect(t.logs.filter((line) => line.startsWith('error: 1 audit entry was lost'))).toHaveLength(3);
    }));
});
