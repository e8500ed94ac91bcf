import { readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  AuditLifecycleService,
  CheckpointRefusedError,
  generateCheckpointKeys,
  openCheckpoint,
} from 'nestjs-audit-chain';
import type { CheckpointStore, VerifyResult } from 'nestjs-audit-chain';
import { parseSignerKey } from '../../../lib/chain/checkpoints/note-keys.js';
import { signNote } from '../../../lib/chain/checkpoints/signed-note.js';
import { eventually, startApp, useApp, withApp } from '../../support/app.js';
import { DATABASES } from '../../support/databases.js';
import {
  Customer,
  Draft,
  Item,
  K1,
  database,
  everything,
  folder,
  found,
  outsider,
  setup,
  signerKey,
  verifierKey,
  write,
} from '../fixtures.js';
import { Intruder } from '../intruder.js';

const files = (store: string) =>
  readdirSync(store)
    .filter((name) => name.endsWith('.checkpoint'))
    .sort();
const lengths = (store: string) => files(store).map((name) => parseInt(name));

function memoryStore(): CheckpointStore & { notes: string[] } {
  const notes: string[] = [];
  return { notes, save: async (note) => notes.push(note), latest: async () => notes.at(-1) };
}

describe('a checkpoint', () => {
  const t = useApp('sqlite', setup({ checkpoints: { signerKey } }));
  let note: string;
  beforeAll(async () => {
    await t.manager.insert(Item, [{ id: 1 }, { id: 2 }]);
    note = await t.chain.checkpoint();
  });

  test("is a signed note on the chain's identity, length, head and time", async () => {
    const [{ chain_id }] = await t.dataSource.query('SELECT chain_id FROM audit_head');
    const { hash } = (await t.entries())[1];
    const { time, ...position } = openCheckpoint(note, [verifierKey]);
    expect(position).toEqual({ chainId: chain_id, sequence: 2, hash });
    expect(note.split('\n')).toEqual([
      'nestjs-audit-chain checkpoint v1',
      `chain ${chain_id}`,
      'length 2',
      `head ${hash}`,
      `time ${time.toISOString()}`,
      '',
      expect.stringMatching(/^— example\.com\/audit [\w+/]{91}=$/),
      '',
    ]);
  });

  test.each<[string, (text: string) => string | Buffer]>([
    ['a byte order mark', (text) => `\uFEFF${text}`],
    ['CRLF and blank lines', (text) => `${text}\n\n`.replaceAll('\n', '\r\n')],
    ['its last newline trimmed', (text) => text.trim()],
    ['UTF-16', (text) => Buffer.from(`\uFEFF${text.replaceAll('\n', '\r\n')}`, 'utf16le')],
  ])('works with %s', async (_, change) => {
    expect(await t.chain.verifyChain({ checkpoint: change(note) })).toMatchObject({
      valid: true,
      checkpoint: { sequence: 2 },
    });
  });

  const stranger = parseSignerKey(generateCheckpointKeys('example.com/other').signerKey);
  test.each<[string, (text: string) => string | Buffer, string]>([
    ['is edited', (text) => text.replace('length 2', 'length 1'), 'changed after it was signed'],
    ["is another's", (text) => signNote(`${text.split('\n\n')[0]}\n`, stranger), 'add its verifier key'],
    [
      'says something else',
      () => signNote('hello\n', parseSignerKey(signerKey)),
      'properly signed, but is not',
    ],
    ['is empty', () => '', 'it is empty'],
    ['was saved as ANSI', (text) => Buffer.from(text.replace('—', '\x97'), 'latin1'), 'Windows code page'],
    ['is huge', (text) => text.repeat(10_000), 'a few lines of text'],
  ])('that %s is a finding that names the cause', async (_, change, cause) => {
    for (const options of [{ checkpoint: change(note) }, { since: change(note) }]) {
      expect(await t.chain.verifyChain(options)).toMatchObject({
        checked: 2,
        errors: [{ reason: 'checkpoint_invalid', message: expect.stringContaining(cause) }],
      });
    }
  });

  test('of an earlier signer is trusted through verifierKeys', async () => {
    const checkpoints = { signerKey: generateCheckpointKeys('next').signerKey, verifierKeys: [verifierKey] };
    const next = outsider(t.dataSource, { checkpoints });
    expect((await next.verifyChain({ checkpoint: [note, await next.checkpoint()] })).valid).toBe(true);
  });

  test('of another chain does not fit', () =>
    withApp('sqlite', setup({ checkpoints: { verifierKeys: verifierKey } }), async (other) => {
      await write(other, 2);
      expect(found(await other.chain.verifyChain({ checkpoint: note }))).toEqual(['checkpoint_mismatch']);
      expect(found(await other.chain.verifyChain({ since: note }))).toEqual(['checkpoint_mismatch']);
    }));

  test('needs keys, and cannot be checked for one type', async () => {
    await expect(outsider(t.dataSource).checkpoint()).rejects.toThrow('set chain.checkpoints.signerKey');
    await expect(outsider(t.dataSource).verifyChain({ checkpoint: note })).rejects.toThrow('verifierKeys');
    await expect(t.chain.verifyChain({ checkpoint: note, type: Item })).rejects.toThrow('for one type');
    await expect(t.chain.verifyChain({ checkpoint: {} as never })).rejects.toThrow('must be a checkpoint');
  });

  test('cannot be made or used when the store fails, or when a reader has mistyped its path', async () => {
    const down = () => Promise.reject(new Error('bucket is down'));
    const using = (store: CheckpointStore) => outsider(t.dataSource, { checkpoints: { signerKey, store } });
    await expect(using({ save: down, latest: () => null }).checkpoint()).rejects.toThrow(
      'written to: bucket is down',
    );
    await expect(using({ save: down, latest: down }).verifyChain()).rejects.toThrow(
      'cannot be read: bucket is down',
    );
    const checkpoints = { verifierKeys: verifierKey, store: join(folder(), 'mistyped') };
    await expect(outsider(t.dataSource, { checkpoints }).verifyChain()).rejects.toThrow('ENOENT');
  });

  test('that is damaged in the store is a finding, and no new one covers it up', async () => {
    const store = join(folder(), 'made', 'on demand');
    const chain = outsider(t.dataSource, { checkpoints: { signerKey, store } });
    await chain.checkpoint();
    writeFileSync(join(store, 'README.txt'), 'Not a checkpoint.');
    expect((await chain.verifyChain()).valid).toBe(true);
    writeFileSync(join(store, files(store)[0]), 'garbage');
    expect(found(await chain.verifyChain())).toEqual(['checkpoint_invalid']);
    await expect(chain.checkpoint({ force: true })).rejects.toThrow(CheckpointRefusedError);
  });
});

describe.each(DATABASES)('checkpoints on %s', (name) => {
  test('cover an empty chain, and let a verification start after them', () =>
    withApp(name, setup({ keys: [K1], checkpoints: { signerKey } }), async (t) => {
      const empty = await t.chain.checkpoint();
      await write(t, 3);
      const third = await t.chain.checkpoint();
      await write(t, 2);
      expect(await t.chain.verifyChain({ since: empty })).toMatchObject({ valid: true, checked: 5 });
      expect(await t.chain.verifyChain({ since: third, checkpoint: empty })).toMatchObject({
        valid: true,
        checked: 2,
      });
      await t.dataSource.query("UPDATE audit_logs SET user_id = 'x' WHERE id IN (1, 5)");
      expect(found(await t.chain.verifyChain({ since: third }))).toEqual(['entry_altered@5#5']);
    }));

  test('all still verify after erasures and prunes of what they cover', () =>
    withApp(name, setup({ checkpoints: { signerKey, store: memoryStore() } }), async (t) => {
      const lifecycle = t.app.get(AuditLifecycleService);
      const notes: string[] = [];
      for (const step of [
        () => write(t, 2),
        () => write(t, 1, Draft),
        () => write(t, 2, Draft),
        () => t.manager.insert(Customer, { id: 1, email: 'a@example.com', plan: {} }),
        () => lifecycle.erase({ entity: Customer, id: 1, reason: 'asked' }),
        () => write(t, 2, Draft),
        () => lifecycle.prune(everything(Draft)),
        () => write(t, 1),
        () => lifecycle.prune(everything()),
      ]) {
        await step();
        notes.push(await t.chain.checkpoint());
        expect((await t.chain.verifyChain({ checkpoint: notes })).errors).toEqual([]);
        for (const since of notes) expect((await t.chain.verifyChain({ since })).errors).toEqual([]);
      }
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 3, pruned: 9 });
    }));

  test('may lie between an erasure and the entry that it blanked while that waited', () =>
    withApp(name, setup({ checkpoints: { signerKey } }), async (t) => {
      await write(t, 1);
      const x = new Intruder(t.dataSource);
      await x.account(100, 'erased', { entries: { values: ['101'] } });
      await x.append(100);
      const since = await t.chain.checkpoint();
      await x.insert(101);
      await x.blank(101, 'values');
      await x.run('INSERT INTO audit_waiting VALUES (101)');
      expect(await t.chain.verifyChain({ since })).toMatchObject({ errors: [], erased: 1 });
    }));

  test('are refused over a cut tail, even by force and by another process', () => {
    const store = folder();
    return withApp(name, setup({ checkpoints: { signerKey, store } }), async (t) => {
      await write(t, 4);
      await t.chain.checkpoint();
      await new Intruder(t.dataSource).cutAfter(2);
      const other = outsider(t.dataSource, { checkpoints: { signerKey, store } });
      for (const added of [1, 1, 1]) {
        await expect(other.checkpoint({ force: true })).rejects.toThrow('checkpoint_mismatch');
        await write(t, added);
      }
      expect(lengths(store)).toEqual([4]);

      rmSync(store, { recursive: true });
      await expect(t.chain.checkpoint()).rejects.toThrow('restart with an empty store');
      expect(found(await t.chain.verifyChain())).toEqual(['checkpoint_mismatch@4']);
    });
  });

  test('are refused over new damage until one is forced, which does not hide it', () =>
    withApp(name, setup({ checkpoints: { signerKey, store: memoryStore() } }), async (t) => {
      await write(t, 3);
      await t.dataSource.query("UPDATE audit_logs SET user_id = 'x' WHERE id = 2");
      await expect(t.chain.checkpoint()).rejects.toMatchObject({ result: { errors: [{ entryId: '2' }] } });
      await t.chain.checkpoint({ force: true });
      await write(t, 1);
      expect(await t.chain.checkpoint()).toContain('length 4\n');
      expect(found(await t.chain.verifyChain())).toEqual(['entry_altered@2#2']);
    }));

  test('are made on a timer by several instances, also when idle, without filling the directory', async () => {
    const [db, store] = [await database(name), folder()];
    const options = setup({ checkpoints: { signerKey, store, everyMs: 15 } });
    const logs = await withApp(db, options, (a) =>
      withApp(db, options, async (b) => {
        await b.manager.insert(Item, [{ id: 1 }, { id: 2 }]);
        const seen = new Set<number>();
        await eventually(async () => {
          const { checkpoint } = await a.chain.verifyChain({ seal: false });
          if (checkpoint?.sequence === 2) seen.add(checkpoint.time.getTime());
          expect(seen.size).toBeGreaterThan(5);
        });
        return [a.logs, b.logs];
      }),
    );
    expect(logs.flat().filter((line) => line.startsWith('error'))).toEqual([]);
    expect(lengths(store).filter((length) => length === 2)).toHaveLength(2);
    expect(readdirSync(store).length).toBeLessThanOrEqual(4);
  });
});

describe('the checkpoint timer', () => {
  test('fires a last time at shutdown', async () => {
    const store = folder();
    await withApp('sqlite', setup({ checkpoints: { signerKey, store } }), (t) =>
      t.manager.insert(Item, { id: 1 }),
    );
    const note = readFileSync(join(store, files(store).at(-1)!));
    expect(openCheckpoint(note, [verifierKey]).sequence).toBe(1);
  });

  test('does not launder a cut tail, and alerts once', async () => {
    const store = memoryStore();
    const alerts: VerifyResult[] = [];
    let rounds = 0;
    const counting = { ...store, latest: () => (rounds++, store.latest()) };
    const chain = {
      checkpoints: { signerKey, store: counting, everyMs: 10 },
      alerts: (result: VerifyResult) => alerts.push(result),
    };
    await withApp('sqlite', setup(chain), async (t) => {
      await write(t, 4);
      await eventually(() => expect(store.notes.at(-1)).toContain('length 4\n'));
      await new Intruder(t.dataSource).cutAfter(2);
      await write(t, 5);
      const before = rounds;
      await eventually(() => expect(rounds).toBeGreaterThan(before + 5));
      expect(t.logs.filter((line) => line.includes('No checkpoint was made'))).toHaveLength(1);
    });
    expect(store.notes.at(-1)).toContain('length 4\n');
    expect(alerts).toHaveLength(1);
  });

  test('logs a failing store once, and carries on when it is back', async () => {
    const store = memoryStore();
    let failures = 3;
    const save: CheckpointStore['save'] = (...args) =>
      failures-- > 0 ? Promise.reject(new Error('full')) : store.save(...args);
    await withApp(
      'sqlite',
      setup({ checkpoints: { signerKey, store: { ...store, save }, everyMs: 5 } }),
      async (t) => {
        await eventually(() => expect(store.notes).not.toEqual([]));
        expect(t.logs.filter((line) => line.startsWith('error'))).toEqual([
          expect.stringContaining('written to: full'),
        ]);
      },
    );
  });
});

test.each([
  [{}, 'checkpoints has no key'],
  [{ signerKey: verifierKey }, 'it may be the verifier key'],
  [{ verifierKeys: [signerKey] }, 'A signer key was given as a verifier key'],
  [{ signerKey, everyMs: 1000 }, 'a store to keep them in'],
  [{ signerKey, store: { put() {} } }, 'the methods save(note) and latest()'],
])('bad checkpoint options stop the start-up: %#', async (checkpoints, message) => {
  const error = await startApp('sqlite', setup({ checkpoints: checkpoints as never })).catch(
    (thrown) => thrown,
  );
  expect(error.message).toContain(message);
  expect(error.message).not.toContain(signerKey.slice(-40));
});
