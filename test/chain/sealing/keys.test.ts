import { AuditLifecycleService } from 'nestjs-audit-chain';
import type { ChainOptions } from 'nestjs-audit-chain';
import { jest } from '@jest/globals';
import { startApp, withApp } from '../../support/app.js';
import type { TestApp } from '../../support/app.js';
import { DATABASES, withConnection } from '../../support/databases.js';
import type { DatabaseName } from '../../support/databases.js';
import {
  Draft,
  HOUR,
  Item,
  K1,
  K2,
  database,
  everything,
  found,
  outsider,
  setup,
  signerKey,
  write,
} from '../fixtures.js';
import { Intruder } from '../intruder.js';

/** One database, and a way to run an application on it again and again. */
async function restartable(name: DatabaseName) {
  const db = await database(name);
  return {
    db,
    run: <T>(chain: ChainOptions, work: (t: TestApp) => Promise<T>) => withApp(db, setup(chain), work),
  };
}

afterEach(() => void jest.restoreAllMocks());

describe.each(DATABASES)('keys on %s', (name) => {
  test('rotate: the first key writes, all verify, and a missing one is named once as missing', async () => {
    const { run } = await restartable(name);
    await run({ keys: [K1] }, (t) => write(t, 3));
    await run({ keys: [K2, K1] }, async (t) => {
      await write(t, 2);
      const links = await t.dataSource.query('SELECT key_id FROM audit_chain ORDER BY seq');
      expect(links.map(({ key_id }: any) => key_id)).toEqual(['k1', 'k1', 'k1', 'k2', 'k2']);
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 5, keyedFrom: 1 });
      expect(t.logs.filter((line) => !line.startsWith('log'))).toEqual([]);

      for (const options of [{}, { type: 'Item' }]) {
        const without = (keys: ChainOptions['keys']) => outsider(t.dataSource, { keys }).verifyChain(options);
        expect(found(await without([K2]))).toEqual(['key_missing@1#1']);
        expect(found(await without([]))).toEqual(['key_missing@1#1', 'key_missing@4#4']);
        expect((await without([K1, K2])).valid).toBe(true);
      }
    });
  });

  test('may differ between instances in the middle of a rotation', async () => {
    const { run } = await restartable(name);
    await run({ keys: [K1, K2] }, (old) =>
      run({ keys: [K2, K1] }, async (fresh) => {
        await old.manager.insert(Item, { id: -1 });
        await write(fresh, 1);
        await write(old, 1);
        expect(await fresh.chain.verifyChain()).toMatchObject({ valid: true, checked: 3 });
      }),
    );
  });

  test('that are wrong or missing seal nothing, so a mistake in a tool does no harm', () =>
    withApp(name, setup({ keys: [K1] }), async (t) => {
      const mistakes = [[{ id: 'k1', secret: 'mistyped' }], [K2], []];
      for (const id of [1, 2]) {
        await t.manager.insert(Item, { id });
        const results = [];
        for (const keys of mistakes) results.push(await outsider(t.dataSource, { keys }).verifyChain());
        expect(results.map(({ waiting, errors }) => [waiting, errors[0].reason])).toEqual([
          [1, 'entry_altered'],
          [1, 'key_missing'],
          [1, 'key_missing'],
        ]);
        expect(results[0].errors[0].message).toContain('or the secret given for key "k1" is wrong');
        expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: id });
      }
    }));

  test('that do not fit the chain are reported at start-up', async () => {
    const { run } = await restartable(name);
    await run({ keys: [K1] }, (t) => write(t, 1));
    const errors = (chain: ChainOptions) =>
      run(chain, async (t) => t.logs.filter((line) => line.startsWith('error')));
    expect(await errors({ keys: [{ id: 'k1', secret: 'mistyped' }] })).toEqual([
      expect.stringContaining('The secret of key "k1" does not fit'),
    ]);
    expect(await errors({})).toEqual([expect.stringContaining('key "k1", which is not in chain.keys')]);
  });

  test('are turned on for an existing chain by a sealed entry, which prunes and checkpoints survive', async () => {
    const { run } = await restartable(name);
    const checkpoints = { signerKey };
    const checkpoint = await run({ checkpoints }, async (t) => {
      await write(t, 2);
      await write(t, 1, Draft);
      expect(found(await outsider(t.dataSource, { keys: [K1] }).verifyChain())).toEqual(['key_stripped@3#3']);
      return t.chain.checkpoint();
    });
    await run({ keys: [K1], checkpoints }, async (t) => {
      expect(t.logs).toContainEqual(expect.stringContaining('set chain.keyedFrom: 4'));
      expect((await t.entries()).at(-1)).toMatchObject({
        kind: 'system',
        event: 'keys_enabled',
        sequence: 4,
      });
      await write(t, 1, Draft);
      await t.app.get(AuditLifecycleService).prune(everything(Draft));
      expect(await t.chain.verifyChain({ checkpoint })).toMatchObject({
        valid: true,
        keyedFrom: 4,
        pruned: 2,
      });
      expect((await t.chain.verifyChain({ since: checkpoint })).errors).toEqual([]);
    });
    await run({ keys: [K2, K1], keyedFrom: 4 }, async (t) => {
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 4 });
      expect(await t.chain.verifyChain({ type: Item })).toMatchObject({ valid: true, checked: 2 });
      expect(found(await outsider(t.dataSource, { keys: [K2] }).verifyChain({ type: Item }))).toEqual([
        'key_missing@4#4',
      ]);

      // The first keyed link vouches for all before it.
      const x = new Intruder(t.dataSource);
      await x.forge(1, { userId: 'someone else' });
      expect(found(await t.chain.verifyChain())).toEqual(['link_altered@1#1']);
    });
  });

  test('leave an hour for instances that have none yet, in which nobody can fake an erasure', async () => {
    const { run } = await restartable(name);
    await run({}, async (old) => {
      await write(old, 1);
      await run({ keys: [K1] }, async (t) => {
        await old.manager.insert(Item, { id: -1 });
        await expect(old.chain.seal()).rejects.toThrow('this process has no key');
        expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 3 });

        const x = new Intruder(t.dataSource);
        await x.blank(3, 'values');
        await x.account(100, 'erased', { entries: { values: ['3'] } });
        await x.run('INSERT INTO audit_waiting VALUES (100)');
        expect(found(await t.chain.verifyChain())).toEqual(['erasure_unaccounted@3#3']);
        expect(found(await t.chain.verifyChain({ type: Item }))).toEqual(['erasure_unaccounted@3#3']);

        await old.manager.insert(Item, { id: -2 });
        jest.spyOn(Date, 'now').mockReturnValue(Date.now() + HOUR + 1000);
        const late = await t.chain.verifyChain();
        expect([late.waiting, late.errors.at(-1)!.reason]).toEqual([1, 'key_stripped']);
      });
    });
  });

  test('are not turned on again because the head lost its key id', async () => {
    const { db, run } = await restartable(name);
    await run({ keys: [K1] }, (t) => write(t, 2));
    await withConnection(db.options, (plain) => plain.query('UPDATE audit_head SET key_id = NULL'));
    await run({ keys: [K1] }, async (t) =>
      expect(found(await t.chain.verifyChain())).toEqual(['head_mismatch@2']),
    );
  });

  test('are turned on again for a rewritten chain at a restart, unless keyedFrom says they were there', async () => {
    const { db, run } = await restartable(name);
    await run({ keys: [K1] }, (t) => write(t, 2));
    await withConnection(db.options, (plain) => new Intruder(plain).recompute());
    await run({ keys: [K1], keyedFrom: 1 }, async (t) => {
      expect(found(await t.chain.verifyChain())).toEqual(
        expect.arrayContaining(['key_stripped@1#1', 'key_stripped@2#2']),
      );
    });
    await run({ keys: [K1] }, async (t) => {
      expect(t.logs).toContainEqual(expect.stringContaining('If it did have keys, it has been rewritten'));
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, keyedFrom: 3 });
    });
  });
});

// A start-up that fails leaves TypeORM opening SQLite, and Jest fails if the driver is loaded after the last test.
beforeAll(() => withConnection({ type: 'better-sqlite3', database: ':memory:' }, async () => undefined));

test.each([
  [[{ id: 'k1', secret: undefined }], 'keys[0].secret is required'],
  [[{ id: 'k1', secret: '' }], 'secret must be a non-empty string'],
  [[{ id: 'a b', secret: 'x' }], 'id must be 1 to 64 letters'],
  [[K1, K1], 'has the id "k1" twice'],
])('the keys %j stop the start-up', async (keys, message) => {
  await expect(startApp('sqlite', setup({ keys: keys as never }))).rejects.toThrow(message);
});
