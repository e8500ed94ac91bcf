import { randomBytes } from 'node:crypto';
import { jest } from '@jest/globals';
import { AuditHealthIndicator, AuditLifecycleService } from 'nestjs-audit-chain';
import type { DataSourceOptions } from 'typeorm';
import { withApp } from '../../support/app.js';
import type { TestApp } from '../../support/app.js';
import { DATABASES, onDatabases, withConnection } from '../../support/databases.js';
import { startScript } from '../../support/processes.js';
import {
  Customer,
  Draft,
  Item,
  K1,
  everything,
  folder,
  found,
  outsider,
  setup,
  signerKey,
  write,
} from '../fixtures.js';
import { Intruder } from '../intruder.js';

/** Runs `work` with the options of a database user who may only read. */
async function asReader(t: TestApp, work: (options: DataSourceOptions) => Promise<void>) {
  const { name, database, options, url } = t.db;
  if (name === 'sqlite') return work({ ...options, readonly: true } as DataSourceOptions);
  const username = `audit_reader_${randomBytes(4).toString('hex')}`;
  const password = randomBytes(8).toString('hex');
  const [create, grant, ...drop] =
    name === 'postgres'
      ? [
          `CREATE ROLE ${username} LOGIN PASSWORD '${password}'`,
          `GRANT SELECT ON ALL TABLES IN SCHEMA public TO ${username}`,
          `DROP OWNED BY ${username}`,
          `DROP ROLE ${username}`,
        ]
      : [
          `CREATE USER ${username} IDENTIFIED BY '${password}'`,
          `GRANT SELECT ON ${database}.* TO ${username}`,
          `DROP USER ${username}`,
        ];
  await t.dataSource.query(create);
  try {
    await t.dataSource.query(grant);
    await work({
      ...options,
      url: Object.assign(new URL(url), { username, password }).href,
    } as DataSourceOptions);
  } finally {
    for (const statement of drop) await t.dataSource.query(statement);
  }
}

describe.each(DATABASES)('verification on %s', (name) => {
  test('never fails while writes, prunes, erasures and checkpoints go on', () =>
    withApp(
      name,
      setup({ keys: [K1], sealIntervalMs: 5, checkpoints: { signerKey, store: folder() } }),
      async (t) => {
        const lifecycle = t.app.get(AuditLifecycleService);
        const health = t.app.get(AuditHealthIndicator);
        let note = await t.chain.checkpoint();
        let busy = true;
        const writing = (async () => {
          for (let id = 1; id <= 6; id++) {
            await Promise.all([
              write(t, 30),
              write(t, 30, Draft),
              t.manager.insert(Customer, { id, email: `${id}@example.com`, plan: {} }),
            ]);
            await lifecycle.erase({ entity: Customer, id, reason: 'asked' });
            await lifecycle.prune(everything(id % 3 ? Draft : undefined));
          }
        })().finally(() => (busy = false));
        const meanwhile = async (check: () => Promise<unknown>) => {
          do expect(await check()).toEqual([]);
          while (busy);
        };
        const outcomes = await Promise.allSettled([
          writing,
          meanwhile(async () => found(await t.chain.verifyChain())),
          meanwhile(async () => found(await t.chain.verifyChain({ type: Customer }))),
          meanwhile(async () => (await health.isHealthy()).audit.errors ?? []),
          meanwhile(async () => {
            const result = await t.chain.verifyChain({ since: note });
            note = await t.chain.checkpoint();
            return found(result);
          }),
        ]);
        expect(outcomes.filter(({ status }) => status === 'rejected')).toEqual([]);
        expect(await t.chain.verifyChain()).toMatchObject({ valid: true, pruned: 366 });
      },
    ));

  test('works for a database user who may only read, and counts what waits', () =>
    withApp(name, setup({ keys: [K1] }), async (t) => {
      await write(t, 2);
      await t.manager.insert(Item, { id: -1 });
      await asReader(t, (options) =>
        withConnection(options, async (dataSource) => {
          const chain = outsider(dataSource, { keys: [K1], checkpoints: { signerKey } });
          expect(await chain.verifyChain()).toMatchObject({ valid: true, checked: 2, waiting: 1 });
          expect(await chain.verifyChain({ type: 'Item' })).toMatchObject({
            valid: true,
            checked: 2,
            waiting: 1,
          });
          expect(await chain.checkpoint()).toContain('length 2\n');
          await t.dataSource.query("UPDATE audit_logs SET user_id = 'x' WHERE id = 1");
          expect(found(await chain.verifyChain())).toEqual(['entry_altered@1#1']);
        }),
      );
    }));

  test('holds for an entry written at .999 s, after its rows are restored, from another time zone', () =>
    withApp(name, setup(), async (t) => {
      const now = new Date('2025-12-31T23:59:59.999Z');
      jest.useFakeTimers({
        now,
        doNotFake: [
          'nextTick',
          'queueMicrotask',
          'setImmediate',
          'clearImmediate',
          'setTimeout',
          'clearTimeout',
          'setInterval',
          'clearInterval',
        ],
      });
      await write(t, 1).finally(() => jest.useRealTimers());
      expect((await t.entries())[0].createdAt).toEqual(now);
      const copier = new Intruder(t.dataSource);
      await copier.backUp();
      await copier.restore();
      const env = { TZ: 'Pacific/Chatham', PGOPTIONS: '-c TimeZone=Pacific/Chatham' };
      const { stdout, stderr } = await startScript(
        new URL('./verify.script.ts', import.meta.url),
        [JSON.stringify(t.db.options)],
        { env },
      ).ended;
      expect([stderr, JSON.parse(stdout)]).toMatchObject(['', { valid: true, checked: 1 }]);
    }));

  test('finds a link or a head that was given a number beyond exact ones', () =>
    withApp(name, setup(), async (t) => {
      await write(t, 3);
      const intruder = new Intruder(t.dataSource);
      const reasons = async () => (await t.chain.verifyChain()).errors.map(({ reason }) => reason).sort();
      await intruder.run('UPDATE audit_chain SET seq = 9223372036854775807 WHERE seq = 2');
      expect(await reasons()).toEqual(['chain_broken', 'entry_missing']);
      await intruder.run(
        'UPDATE audit_chain SET seq = 2 WHERE seq > 3',
        'UPDATE audit_head SET seq = 9223372036854775807',
      );
      await intruder.insert(99);
      await intruder.run('INSERT INTO audit_waiting (entry_id) VALUES (99)');
      expect(await reasons()).toEqual(['head_mismatch']);
      await expect(t.chain.verifyChain({ type: Item })).resolves.toMatchObject({ waiting: 1 });
    }));

  test('finds an entry that was inserted with an id beyond exact numbers', () =>
    withApp(name, setup(), async (t) => {
      await write(t, 1);
      await new Intruder(t.dataSource).copy(1, '9007199254740993');
      expect((await t.chain.verifyChain()).errors).toMatchObject([{ reason: 'entry_unsealed' }]);
    }));
});

onDatabases(['postgres'], 'verification', (name) => {
  test('finds a time that was moved to the same date BC', () =>
    withApp(name, setup(), async (t) => {
      await write(t, 1);
      await t.dataSource.query("UPDATE audit_logs SET created_at = (created_at::text || ' BC')::timestamptz");
      expect(found(await t.chain.verifyChain())).toEqual(['entry_altered@1#1']);
    }));
});

describe('verification', () => {
  test('holds when what it has yet to read is pruned under it', () =>
    withApp('sqlite', setup(), async (t) => {
      await write(t, 1100, Draft);
      let pruning: Promise<unknown> | undefined;
      const onProgress = () => (pruning ??= t.app.get(AuditLifecycleService).prune(everything()));
      expect((await t.chain.verifyChain({ onProgress })).errors).toEqual([]);
      expect(await pruning).toMatchObject({ deleted: 1100 });
    }));

  test('reports progress, can be aborted, and keeps the word of a checkpoint among too many findings', () =>
    withApp('sqlite', setup({ checkpoints: { signerKey } }), async (t) => {
      await write(t, 1100);
      const checkpoint = await t.chain.checkpoint();
      for (const options of [{}, { type: Item }]) {
        const steps: number[][] = [];
        await t.chain.verifyChain({ ...options, onProgress: (...step) => steps.push(step) });
        expect([steps[0], steps.at(-1)]).toEqual([
          [50, 1100],
          [1100, 1100],
        ]);
        await expect(
          t.chain.verifyChain({ ...options, signal: AbortSignal.abort(new Error('stop')) }),
        ).rejects.toThrow('stop');
      }
      await new Intruder(t.dataSource).cutAfter(1090);
      await t.dataSource.query("UPDATE audit_logs SET user_id = 'x'");
      const result = await t.chain.verifyChain({ checkpoint });
      expect([result.errors.length, result.moreErrors, found(result).at(-1)]).toEqual([
        1001,
        90,
        'checkpoint_mismatch@1091',
      ]);
    }));

  test('refuses an id with no type, and an option that it does not know', () =>
    withApp('sqlite', setup(), async (t) => {
      await expect(t.chain.verifyChain({ id: 1 })).rejects.toThrow('Name the entity too');
      await expect(t.chain.verifyChain({ checkpoints: 'x' } as never)).rejects.toThrow(
        'Did you mean "checkpoint"?',
      );
    }));
});
