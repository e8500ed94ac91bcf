import { generateKeyPairSync, sign } from 'node:crypto';
import { readFileSync, readdirSync } from 'node:fs';
import {
  AuditHealthIndicator,
  CheckpointRefusedError,
  ERASED,
  auditMigrations,
  generateCheckpointKeys,
  openCheckpoint,
  verifierKeyFor,
} from 'nestjs-audit-chain';
import { openTreeCheckpoint, verifyConsistency, verifyReceipt } from 'nestjs-audit-chain/verify';
import { linkHash } from '../../../lib/entry/digest.js';
import { sha256 } from '../../../lib/entry/sha256.js';
import { raw } from '../../../lib/storage/sql.js';
import { Trail } from '../../../lib/wiring/trail.js';
import { dumpName, load } from '../../fixtures/dump.js';
import { NEW_KEY, OLD_KEY, shop } from '../../fixtures/shop.js';
import { eventually, startApp, withApp } from '../../support/app.js';
import type { TestApp } from '../../support/app.js';
import { DATABASES, withConnection } from '../../support/databases.js';
import {
  Customer,
  Draft,
  Item,
  K1,
  K2,
  Visit,
  database,
  everything,
  folder,
  outsider,
  setup,
} from '../fixtures.js';
import { signerKey, verifierKey, write } from '../fixtures.js';
import { Intruder } from '../intruder.js';
import { lifecycle, proving, receipts, refusal, rootOf } from '../proofs/support.js';

const PRUNED = '["audit-chain/pruned"]';
const opened = (note: string) => openTreeCheckpoint(note, verifierKey);
const grown = async (t: TestApp) => opened(await t.chain.treeCheckpoint());
const storedSize = async (t: TestApp) =>
  opened((await t.dataSource.query('SELECT note FROM audit_tree_head'))[0].note).size;

describe.each(DATABASES)('the Merkle tree on %s', (name) => {
  test('proves an entry that was just recorded, to someone with the public key alone', () =>
    withApp(name, proving(), async (t) => {
      await write(t, 2);
      await t.manager.save(Customer, { id: 1, email: 'zoë@example.com', plan: { seats: 2 } });
      const receipt = await t.chain.prove((await t.entries()).at(-1)!);
      expect(Object.keys(receipt)).toEqual(['entry', 'leaf', 'tlogProof']);
      const { entry, checkpoint } = verifyReceipt(JSON.parse(JSON.stringify(receipt)), [verifierKey]);
      expect(entry).toEqual((await t.entries()).at(-1));
      const { chainId } = (await t.chain.verifyChain()).head!;
      expect(checkpoint).toMatchObject({ origin: `example.com/audit/${chainId}`, size: 3 });
      expect(await t.chain.prove(3)).toEqual(receipt);
    }));

  test('has the root of RFC 6962 at every size, and each is consistent with the last', () =>
    withApp(name, proving(), async (t) => {
      const notes = [await t.chain.treeCheckpoint()];
      for (const count of [1, 1, 1, 252, 1, 1, 255, 90]) {
        await write(t, count);
        notes.push(await t.chain.treeCheckpoint());
      }
      const all = await receipts(t);
      expect(all.map((receipt) => verifyReceipt(receipt, verifierKey).entry.sequence)).toEqual(
        Array.from({ length: 602 }, (_, index) => index + 1),
      );
      for (const note of notes) {
        const { size, rootHash } = opened(note);
        expect(rootHash).toBe(rootOf(all.slice(0, size).map(({ leaf }) => leaf)).toString('base64'));
        expect(verifyConsistency(note, await t.chain.proveConsistency(note), verifierKey).note).toBe(
          notes.at(-1),
        );
      }
    }));

  test('keeps its receipts through erasure and pruning, and starts on a chain that has had both', () =>
    withApp(name, proving(), async (t) => {
      await write(t, 3, Draft);
      await t.manager.save(
        Customer,
        [1, 2].map((id) => ({ id, email: `${id}@example.com`, plan: {} })),
      );
      await lifecycle(t).prune(everything(Draft));
      await lifecycle(t).erase({ entity: Customer, id: 1, reason: 'Ticket 1' });
      await write(t, 2, Draft);
      const before = await receipts(t);
      const older = await grown(t);
      expect(older.rootHash).toBe(
        rootOf([PRUNED, PRUNED, PRUNED, ...before.map(({ leaf }) => leaf)]).toString('base64'),
      );

      await lifecycle(t).erase({ entity: Customer, id: 2, reason: 'Ticket 2' });
      await lifecycle(t).prune(everything(Draft));
      const after = await t.chain.prove(before[1].entry.id);
      expect(after.leaf).toBe(before[1].leaf);
      expect(JSON.stringify(after)).not.toContain('2@example.com');
      expect(verifyReceipt(after, verifierKey).entry.newValues).toMatchObject({ email: ERASED });
      await expect(t.chain.prove(before.at(-1)!.entry.id)).rejects.toThrow('may have been pruned');
      expect(
        verifyConsistency(older.note, await t.chain.proveConsistency(older.note), verifierKey).size,
      ).toBe(11);
      for (const receipt of [...before, ...(await receipts(t))]) verifyReceipt(receipt, verifierKey);
    }));

  test('is built over a trail in format 1, with its key change, prune and erasure', async () => {
    const db = await database(name);
    await load(
      db,
      readFileSync(new URL(`../../fixtures/format-1/${name}/${dumpName(name)}`, import.meta.url)),
    );
    const chain = { keys: [NEW_KEY, OLD_KEY], checkpoints: { signerKey } };
    await withApp(db, shop({ chain, migrate: true }), async (t) => {
      const proven = (await receipts(t)).map((receipt) => verifyReceipt(receipt, verifierKey).entry);
      expect(proven).toHaveLength(18);
      expect(proven).toEqual(
        (await t.entries())
          .filter(({ chained }) => chained)
          .map((entry) => ({ ...entry, batchId: null, context: null })),
      );
    });
  });

  test('is one tree for instances that grow it at once, while another prunes', async () => {
    const db = await database(name);
    const apps = [await startApp(db, proving()), await startApp(db, proving())];
    try {
      const notes: string[] = [];
      for (let round = 0; round < 5; round++) {
        await write(apps[0], 150, Draft);
        await write(apps[1], 20);
        const pruning = lifecycle(apps[0]).prune(everything(Draft));
        notes.push(...(await Promise.all(apps.map((t) => t.chain.treeCheckpoint()))));
        await pruning;
      }
      for (const note of notes)
        verifyConsistency(note, await apps[1].chain.proveConsistency(note), verifierKey);
      expect(
        (await receipts(apps[0], { entityType: Item })).map((one) => verifyReceipt(one, verifierKey)),
      ).toHaveLength(100);
    } finally {
      for (const t of apps) await t.close();
    }
  });

  test('is opt-in: checkpoints need no new table, and a proof names the migration', async () => {
    const db = await database(name);
    const migrate = (proofs: boolean) =>
      withConnection({ ...db.options, migrations: auditMigrations({ proofs }) }, (plain) =>
        plain.runMigrations(),
      );
    await withConnection({ ...db.options, entities: [Item], synchronize: true }, async () => undefined);
    await migrate(false);
    await withApp(db, { ...proving(), entities: [Item], typeorm: { synchronize: false } }, async (t) => {
      await write(t, 2);
      expect(openCheckpoint(await t.chain.checkpoint(), [verifierKey]).sequence).toBe(2);
      await expect(t.chain.prove(1)).rejects.toThrow('auditMigrations({ proofs: true })');
      await expect(t.chain.treeCheckpoint()).rejects.toThrow('audit-chain migrate --proofs');
      expect(t.logs.filter((line) => !line.startsWith('log:'))).toEqual([]);

      expect(await migrate(true)).toHaveLength(1);
      const undo = () =>
        withConnection({ ...db.options, migrations: auditMigrations({ proofs: true }) }, (plain) =>
          plain.undoLastMigration(),
        );
      await undo();
      await migrate(true);
      await t.chain.checkpoint();
      expect(await storedSize(t)).toBe(2);
      await expect(undo()).rejects.toThrow('cannot be computed again');
    });
  });
});

describe('damage', () => {
  const damaged = (test: (t: TestApp, intruder: Intruder) => Promise<void>, app = proving()) =>
    withApp('sqlite', app, async (t) => {
      await t.manager.save(Customer, { id: 1, email: 'a@example.com', plan: {} });
      await write(t, 299);
      await t.chain.treeCheckpoint();
      await test(t, new Intruder(t.dataSource));
    });

  test('an altered entry gets no receipt, and the others do', () =>
    damaged(async (t, intruder) => {
      await intruder.forge(2, { userId: 'someone else' });
      await expect(t.chain.prove(2)).rejects.toMatchObject({
        name: 'ReceiptRefusedError',
        reason: 'altered',
      });
      await expect(receipts(t)).rejects.toThrow('Entry 2 gets no receipt');
      expect(verifyReceipt(await t.chain.prove(3), verifierKey).entry.id).toBe('3');
    }));

  test('nor does one that was blanked with no erasure on the record', () =>
    damaged(async (t, intruder) => {
      const personal = JSON.parse((await t.chain.prove(1)).leaf).at(-6);
      await intruder.set(1, {
        personalValues: null,
        personalSalt: null,
        erased: JSON.stringify({ personal }),
      });
      expect((await t.chain.verifyChain()).errors).toMatchObject([{ reason: 'erasure_unaccounted' }]);
      await expect(t.chain.prove(1)).rejects.toMatchObject({ reason: 'altered' });
    }));

  test('the tree never grows over a finding, not even by a forced checkpoint', () =>
    damaged(async (t, intruder) => {
      await write(t, 2);
      await intruder.set(301, { userId: 'someone else' });
      await expect(t.chain.treeCheckpoint()).rejects.toThrow(CheckpointRefusedError);
      expect(openCheckpoint(await t.chain.checkpoint({ force: true }), [verifierKey]).sequence).toBe(302);
      await expect(t.chain.prove(302)).rejects.toThrow('never extended over a finding');
      expect(await storedSize(t)).toBe(300);
      expect((await t.app.get(AuditHealthIndicator).isHealthy()).audit.treeError).toContain('entry_altered');
      expect(verifyReceipt(await t.chain.prove(300), verifierKey).checkpoint.size).toBe(300);

      await intruder.set(301, { userId: null });
      expect((await grown(t)).size).toBe(302);
    }));

  test('a link with a huge number is refused without filling the gap before it', () =>
    damaged(
      async (t, intruder) => {
        await write(t, 1);
        await intruder.run(
          'UPDATE audit_head SET seq = 9000000000000',
          'UPDATE audit_chain SET seq = 9000000000000 WHERE seq = 301',
        );
        const row = await intruder.row(301);
        const link = await intruder.link(9e12);
        const hash = linkHash(link, row.digest, sha256);
        await intruder.run(
          `UPDATE audit_chain SET hash = '${hash}' WHERE seq = 9000000000000`,
          `UPDATE audit_head SET hash = '${hash}'`,
        );
        await expect(t.chain.treeCheckpoint()).rejects.toThrow('entry_missing');
        expect(await t.dataSource.query('SELECT * FROM audit_tree')).toHaveLength(3);
      },
      setup({ checkpoints: { signerKey } }),
    ));

  test('a hash that was slipped into the tables is neither given out nor signed', () =>
    damaged(async (t, intruder) => {
      await intruder.run(
        "UPDATE audit_tree SET hashes = 'AAAA' || substr(hashes, 5) WHERE level = 0 AND position = 1",
      );
      await expect(t.chain.prove(1)).rejects.toThrow('tree in the database is damaged');
      await write(t, 1);
      await expect(t.chain.treeCheckpoint()).rejects.toThrow('do not lead to the signed root');
      expect(openCheckpoint(await t.chain.checkpoint(), [verifierKey]).sequence).toBe(301);

      const [{ note }] = await t.dataSource.query('SELECT note FROM audit_tree_head');
      await intruder.run('DELETE FROM audit_tree_head');
      expect(verifyConsistency(note, await t.chain.proveConsistency(note), verifierKey).size).toBe(301);
    }));

  test('a trail that went another way after a restore cannot be proved consistent', async () => {
    const db = await database('sqlite');
    const older = await withApp(db, proving(), async (t) => {
      const intruder = new Intruder(t.dataSource);
      await write(t, 2);
      await intruder.backUp();
      await write(t, 2);
      const note = await t.chain.treeCheckpoint();
      await intruder.restore();
      await expect(t.chain.treeCheckpoint()).rejects.toThrow('checkpoint_mismatch');
      await intruder.run('DELETE FROM audit_tree_head');
      return note;
    });
    await withApp(db, proving(), async (t) => {
      await expect(t.chain.proveConsistency(older)).rejects.toThrow('its tail was cut off');
      await write(t, 3);
      await expect(t.chain.proveConsistency(older)).rejects.toMatchObject({ code: 'inconsistent' });
    });
  });
});

describe('receipts', () => {
  test('survive new chain keys and a new signer, whose public key is then enough', async () => {
    const db = await database('sqlite');
    const next = generateCheckpointKeys('example.org/next');
    const old = await withApp(db, proving(), (t) => write(t, 2).then(() => t.chain.prove(1)));
    const { note, origin } = verifyReceipt(old, verifierKey).checkpoint;
    await withApp(db, proving({ signerKey: next.signerKey }), (t) =>
      expect(t.chain.prove(1)).rejects.toThrow('add its verifier key'),
    );
    const checkpoints = { signerKey: next.signerKey, verifierKeys: verifierKey };
    await withApp(db, setup({ keys: [K2, K1], checkpoints }), async (t) => {
      const fresh = await t.chain.prove(1);
      expect(fresh.leaf).toBe(old.leaf);
      expect(verifyReceipt(fresh, next.verifierKey).checkpoint.origin).toBe(origin);
      await write(t, 1);
      const newer = verifyConsistency(note, await t.chain.proveConsistency(note), [
        verifierKey,
        next.verifierKey,
      ]);
      expect(newer).toMatchObject({ origin, size: 3 });
    });
  });

  test('need no secret while the tree has the entry, which the timer sees to', async () => {
    const store = folder();
    await withApp('sqlite', proving({ store, everyMs: 20 }), async (t) => {
      await t.chain.treeCheckpoint();
      await write(t, 3);
      const reader = outsider(t.dataSource, { checkpoints: { verifierKeys: verifierKey } });
      expect(verifyReceipt(await eventually(() => reader.prove(3)), verifierKey).checkpoint.size).toBe(3);
      expect(readdirSync(store).every((file) => file.endsWith('.checkpoint') || file.endsWith('.tmp'))).toBe(
        true,
      );
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checkpoint: { sequence: 3 } });
    });
  });

  test('leave out an entry that is pruned while its export waits for the tree', () =>
    withApp('sqlite', proving(), async (t) => {
      await write(t, 1, Draft);
      await write(t, 1);
      const { monitor, entries } = new Trail(t.dataSource, proving().audit!);
      const { value: page } = await entries.pages(raw('1 = 1')).next();
      await lifecycle(t).prune(everything(Draft));
      expect(await monitor.prover.run().prove(page)).toMatchObject([{ receipt: { entry: { id: '2' } } }]);
    }));

  test('say nothing of other entries, and leave light ones out', () =>
    withApp('sqlite', proving(), async (t) => {
      for (const tenantId of ['acme', 'globex', 'acme']) await t.audit.run({ tenantId }, () => write(t, 1));
      await t.audit.run({ tenantId: 'acme' }, () => write(t, 1, Visit));
      const own = await receipts(t, { tenantId: 'acme' });
      expect(own.map(({ entry }) => entry.id)).toEqual(['1', '3']);
      expect(JSON.stringify(own)).not.toContain('globex');
      await expect(t.chain.prove(4)).rejects.toMatchObject({ reason: 'light' });
    }));

  test('are refused with the cause for a call that cannot work', () =>
    withApp('sqlite', setup(), async (t) => {
      await write(t, 1);
      await expect(t.chain.prove(1)).rejects.toThrow('chain.checkpoints.signerKey');
      await expect(t.chain.prove(2)).rejects.toThrow('There is no entry 2');
      for (const bad of [undefined, 1.5, 'x', {}, '1 OR 1'])
        await expect(t.chain.prove(bad as never)).rejects.toThrow('must be an entry, or its id');
    }));
});

describe('a signer whose key stays elsewhere', () => {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const kmsKey = verifierKeyFor('example.com/kms', publicKey.export({ format: 'pem', type: 'spki' }));
  const using = (signs: (bytes: Uint8Array) => any, more = {}) =>
    setup({ checkpoints: { signer: { verifierKey: kmsKey, sign: signs }, ...more } });

  test('signs both kinds of checkpoint, also on the timer', async () => {
    const store = folder();
    await withApp(
      'sqlite',
      using(async (bytes) => sign(null, bytes, privateKey), { store, everyMs: 20 }),
      async (t) => {
        await write(t, 2);
        await eventually(async () => expect((await t.chain.verifyChain()).checkpoint?.sequence).toBe(2));
        const receipt = await t.chain.prove(2);
        expect(verifyReceipt(receipt, kmsKey).entry.id).toBe('2');
        expect(refusal(() => verifyReceipt(receipt, verifierKey))).toBe('unknown_signer');
      },
    );
  });

  test.each([
    ['fails', () => Promise.reject(new Error('Access denied')), 'signer failed: Access denied'],
    ['signs something else', () => sign(null, Buffer.of(1), privateKey), 'does not accept'],
    ['gives text', (bytes: Uint8Array) => sign(null, bytes, privateKey).toString('base64'), 'the 64 bytes'],
  ])('makes no note if it %s', (_, signs, cause) =>
    withApp('sqlite', using(signs), async (t) => {
      await expect(t.chain.checkpoint()).rejects.toThrow(cause);
      await expect(t.chain.treeCheckpoint()).rejects.toThrow(cause);
    }),
  );

  test('has one verifier key in whatever form the public key comes, and only for Ed25519', () => {
    const der = publicKey.export({ format: 'der', type: 'spki' });
    expect([der, der.subarray(-32)].map((key) => verifierKeyFor('example.com/kms', key))).toEqual([
      kmsKey,
      kmsKey,
    ]);
    const other = generateKeyPairSync('ec', { namedCurve: 'P-256' }).publicKey.export({
      format: 'pem',
      type: 'spki',
    });
    expect(() => verifierKeyFor('example.com/kms', other)).toThrow('not an Ed25519 key');
  });

  test.each([
    [{ signer: { verifierKey: kmsKey } }, 'the method sign(bytes)'],
    [{ signer: { verifierKey: 'x', sign } }, 'signer.verifierKey: The verifier key'],
    [{ signer: { verifierKey: kmsKey, sign }, signerKey }, 'both signerKey and signer'],
    [{ signerKey, timestampUrl: 'tsa.example.com' }, 'an http or https URL'],
  ])('is checked at start-up: %#', (checkpoints, cause) =>
    expect(startApp('sqlite', setup({ checkpoints: checkpoints as never }))).rejects.toThrow(cause),
  );
});
