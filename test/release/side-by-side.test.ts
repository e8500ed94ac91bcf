// During a roll-out, the last release and this code work on one database.
import * as thisCode from 'nestjs-audit-chain';
import { verifyConsistency, verifyReceipt } from 'nestjs-audit-chain/verify';
import { NEW_KEY, SIGNER_KEY, VERIFIER_KEY } from '../fixtures/shop.js';
import { DATABASES, createDatabase } from '../support/databases.js';
import { startInstance } from './instance.js';
import type { Instance } from './instance.js';
import { HAS_RELEASE, useLastRelease } from './last-release.js';

const chain = { keys: [NEW_KEY], checkpoints: { signerKey: SIGNER_KEY } };
const ids = (first: number) => Array.from({ length: 4 }, (_, at) => first + at);

const changes = (entries: thisCode.AuditEntry[]) =>
  entries
    .filter(({ kind }) => kind === 'change')
    .map(({ userId, event, entityType, entityId }) => `${userId} ${event} ${entityType} ${entityId}`)
    .sort();

const CUSTOMERS = ['created Customer', 'updated Customer'];
const VOUCHERS = ['created Voucher', 'deleted Voucher'];
/** What both instances write in the round that begins with `first`. */
const round = (first: number, events: string[]) =>
  events.flatMap((event) => [
    ...ids(first).map((id) => `old ${event} ${id}`),
    ...ids(first + 50).map((id) => `new ${event} ${id}`),
  ]);

(HAS_RELEASE ? describe : describe.skip)('beside the last release', () => {
  const startRelease = useLastRelease();

  describe.each(DATABASES)('on %s', (name) => {
    test.each([
      ['no migration', 'orm', false],
      ['the tree', 'orm', true],
      ['triggers', 'database', false],
      ['triggers and the tree', 'database', true],
    ] as const)(
      'with %s, both write, seal, erase, prune and verify',
      async (_, capture, hasTree) => {
        const db = await createDatabase(name);
        const old = await startRelease();
        let now: Instance | undefined;
        try {
          await old.call('start', { ...db.options, synchronize: true }, { chain });
          const migrate = hasTree || capture === 'database';
          now = await startInstance(thisCode, db.options, { chain, capture, migrate });
          const write = (first: number) =>
            Promise.all([old.call('write', 'old', ids(first)), now!.write('new', ids(first + 50))]);

          await write(100);
          expect(changes(await now.entries())).toEqual(round(100, [...CUSTOMERS, ...VOUCHERS]).sort());
          const signedByOld = await old.call('checkpoint');
          const firstTree = hasTree && (await now.chain.treeCheckpoint());
          expect(await now.erase(100)).toMatchObject({ erased: 1, refused: 0 });
          expect(await now.prune()).toMatchObject({ deleted: 16, refused: 0 });

          // The release must also start on what this code has added.
          expect(await old.call('problems')).toEqual([]);
          await old.call('close');
          await old.call('start', db.options, { chain, migrate: true });

          // It erases and prunes entries that the tree has not seen yet.
          await write(200);
          const customers = [...round(100, CUSTOMERS), ...round(200, CUSTOMERS)].sort();
          expect(changes(await now.entries())).toEqual([...customers, ...round(200, VOUCHERS)].sort());
          expect(await old.call('erase', 250)).toMatchObject({ erased: 1, refused: 0 });
          expect(await old.call('prune')).toMatchObject({ deleted: 16, refused: 0 });

          for (const checkpoint of [signedByOld, await now.checkpoint()]) {
            const sound = { valid: true, errors: [], erased: 2, pruned: 32, waiting: 0 };
            expect(await old.call('verify', checkpoint)).toMatchObject(sound);
            expect(await now.verify(checkpoint)).toMatchObject(sound);
          }
          const entries = await now.entries();
          expect(changes(entries)).toEqual(customers);
          expect(await old.call('entries')).toEqual(JSON.parse(JSON.stringify(entries)));
          expect(JSON.stringify(entries)).not.toMatch(/Name (100|250)|capture_gap/);

          if (firstTree) {
            for (const id of ['100', '101', '200', '250']) {
              const entry = entries.find(({ entityId }) => entityId === id)!;
              const receipt = await now.chain.prove(entry);
              expect(verifyReceipt(receipt, VERIFIER_KEY).entry).toMatchObject({ id: entry.id });
            }
            const proof = await now.chain.proveConsistency(firstTree);
            expect(verifyConsistency(firstTree, proof, VERIFIER_KEY).size).toBe(entries[0].sequence);
          }
          expect([await old.call('problems'), await now.problems()]).toEqual([[], []]);
        } finally {
          await old.stop();
          await now?.close();
          await db.drop();
        }
      },
      120_000,
    );
  });
});
