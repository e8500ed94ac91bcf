import { AuditLifecycleService } from 'nestjs-audit-chain';
import type { ChainOptions } from 'nestjs-audit-chain';
import { entryDigest } from '../../../lib/entry/digest.js';
import { sha256 } from '../../../lib/entry/sha256.js';
import { ENTRY_FIELDS, columnOf } from '../../../lib/storage/layout.js';
import { useApp } from '../../support/app.js';
import { DATABASES } from '../../support/databases.js';
import {
  Customer,
  Draft,
  Item,
  K1,
  everything,
  found,
  outsider,
  setup,
  signerKey,
  verifierKey,
  write,
} from '../fixtures.js';
import { Intruder } from '../intruder.js';

const LEVELS = [
  { level: 'plain', keyed: false, checkpointed: false },
  { level: 'keyed', keyed: true, checkpointed: false },
  { level: 'checkpointed', keyed: false, checkpointed: true },
  { level: 'keyed and checkpointed', keyed: true, checkpointed: true },
];
const HEX = 'ab'.repeat(32);
const UNHASHED = ['batchId', 'context'];

/** A value that each column accepts, where any text will not do. */
const CHANGES: Record<string, unknown> = {
  version: 2,
  chained: false,
  createdAt: '2020-01-01 00:00:00.000',
  erased: '{}',
};
const REASONS: Record<string, string> = { version: 'unknown_format', keyId: 'key_missing' };

// Each entry's id is its sequence number:
//   1 Item, 2 Customer 1 (erased), 3 Draft (pruned), 4 Customer 2, 5-10 Item, 11 the erasure, 12 the prune, 13-14 Item
describe.each(DATABASES.flatMap((name) => LEVELS.map((level) => ({ name, ...level }))))(
  'a $level chain on $name',
  ({ name, keyed, checkpointed }) => {
    let note: string | undefined;
    const keys = keyed ? [K1] : [];
    const store = { save: (text: string) => (note = text), latest: () => note };
    const options: ChainOptions = { keys, checkpoints: { verifierKeys: [verifierKey], store } };
    const t = useApp(name, setup(options));
    let x: Intruder;
    const whole = async () => found(await t.chain.verifyChain());
    const ofRecord = async () => found(await t.chain.verifyChain({ type: 'Customer', id: '2' }));
    const ifCheckpointed = (...findings: string[]) => (checkpointed ? findings : []);

    beforeAll(async () => {
      const customer = (id: number) =>
        t.audit.run({ userId: `u${id}`, ipAddress: '192.0.2.1', userAgent: 'test' }, () =>
          t.manager.insert(Customer, { id, email: `${id}@example.com`, plan: { seats: { paid: 5 } } }),
        );
      await write(t, 1);
      await customer(1);
      await write(t, 1, Draft);
      await customer(2);
      await write(t, 6);
      await t.app.get(AuditLifecycleService).erase({ entity: Customer, id: 1, reason: 'asked' });
      await t.app.get(AuditLifecycleService).prune(everything(Draft));
      await write(t, 2);
      if (checkpointed)
        await outsider(t.dataSource, { keys, checkpoints: { signerKey, store } }).checkpoint();
      x = new Intruder(t.dataSource);
      await x.backUp();
    });
    afterEach(() => x.restore());

    test('verifies while nobody has touched it', async () => {
      expect(await t.chain.verifyChain()).toMatchObject({
        valid: true,
        errors: [],
        checked: 13,
        pruned: 1,
        erased: 1,
        keyedFrom: keyed ? 1 : null,
        head: { sequence: 14 },
        checkpoint: checkpointed ? { sequence: 14 } : null,
      });
      expect(await t.chain.verifyChain({ type: Customer })).toMatchObject({
        valid: true,
        checked: 2,
        erased: 1,
      });
      expect(await t.chain.verifyChain({ type: Customer, id: 2 })).toMatchObject({ valid: true, checked: 1 });
    });

    test('names the entry when any hashed column is changed, and lets the two others change', async () => {
      const row = await x.row(4);
      for (const field of ENTRY_FIELDS) {
        const column = columnOf(field);
        await x.set(4, { [field]: CHANGES[field] ?? HEX });
        const expected = UNHASHED.includes(field) ? [] : [`${REASONS[field] ?? 'entry_altered'}@4#4`];
        expect([field, await whole()]).toEqual([field, expected]);
        // An entry with another type or id is no longer one of this record's.
        if (!field.startsWith('entity')) expect([field, await ofRecord()]).toEqual([field, expected]);
        if (field !== 'createdAt') await x.set(4, { [field]: row[field] });
        else
          await x.run(
            `UPDATE audit_logs SET ${column} = (SELECT ${column} FROM kept_audit_logs WHERE id = 4) WHERE id = 4`,
          );
      }
      expect(await whole()).toEqual([]);
    });

    test('names the entry when a nested value is edited, and blames no other type or record', async () => {
      await x.run(
        `UPDATE audit_logs SET new_values = REPLACE(new_values, '"paid":5', '"paid":6') WHERE id = 4`,
      );
      expect(await whole()).toEqual(['entry_altered@4#4']);
      expect(found(await t.chain.verifyChain({ type: Customer }))).toEqual(['entry_altered@4#4']);
      expect((await t.chain.verifyChain({ type: Customer, id: 1 })).valid).toBe(true);
      expect((await t.chain.verifyChain({ type: Item })).valid).toBe(true);
    });

    test('names the link when an entry is edited and its digest computed again', async () => {
      await x.forge(4, { userId: 'someone else' });
      expect([await whole(), await ofRecord()]).toEqual([['link_altered@4#4'], ['link_altered@4#4']]);
    });

    test.each([
      [
        'the hash of a link is changed',
        `UPDATE audit_chain SET hash = '${HEX}' WHERE seq = 6`,
        ['link_altered@6#6', 'chain_broken@7#7'],
      ],
      [
        'the previous hash of a link is changed',
        `UPDATE audit_chain SET prev_hash = '${HEX}' WHERE seq = 6`,
        ['chain_broken@6#6', 'link_altered@6#6'],
      ],
      [
        'the id of an entry is changed',
        'UPDATE audit_logs SET id = 60 WHERE id = 6',
        ['entry_missing@6#6', 'entry_unsealed#60'],
      ],
      ['an entry is removed', 'DELETE FROM audit_logs WHERE id = 6', ['entry_missing@6#6']],
      ['a link is removed', 'DELETE FROM audit_chain WHERE seq = 6', ['entry_missing@6', 'entry_unsealed#6']],
      [
        'a link is inserted for no entry',
        `INSERT INTO audit_chain VALUES (3, 3, NULL, '${HEX}', '${HEX}')`,
        ['chain_broken@3#3', ...(keyed ? ['key_stripped@3#3'] : []), 'entry_missing@3#3', 'chain_broken@4#4'],
      ],
      ['a sealed entry is marked as waiting', 'INSERT INTO audit_waiting VALUES (6)', ['stray_mark#6']],
      ['a mark is inserted for no entry', 'INSERT INTO audit_waiting VALUES (99)', ['stray_mark#99']],
      ['the hash in the head is changed', `UPDATE audit_head SET hash = '${HEX}'`, ['head_mismatch@14']],
      ['the head is moved on', 'UPDATE audit_head SET seq = 20', ['head_mismatch@15']],
      [
        'the key id in the head is changed',
        `UPDATE audit_head SET key_id = ${keyed ? 'NULL' : "'k9'"}`,
        ['head_mismatch@14'],
      ],
      ['the head is removed', 'DELETE FROM audit_head', ['head_mismatch']],
      [
        "the chain's id is changed",
        "UPDATE audit_head SET chain_id = 'other'",
        ['chain_broken@1#1', ...ifCheckpointed('checkpoint_mismatch')],
      ],
    ])('fails when %s', async (_, statement, expected) => {
      await x.run(statement);
      expect(await whole()).toEqual(expected);
    });

    test('fails when an entry goes with its link, which a check of its type cannot see', async () => {
      await x.remove('seq = 4');
      expect([await whole(), await ofRecord()]).toEqual([['entry_missing@4'], []]);
    });

    test('fails when the first entry goes with its link', async () => {
      await x.remove('seq = 1');
      expect(await whole()).toEqual(['entry_missing@1']);
    });

    test('fails when the five entries after an honest prune are deleted', async () => {
      await x.remove('seq BETWEEN 4 AND 8');
      expect((await t.chain.verifyChain()).errors).toEqual([
        {
          reason: 'entry_missing',
          sequence: 4,
          entryId: null,
          message: expect.stringContaining('sequence 4 to 8'),
        },
      ]);
    });

    const swap = (table: string, column: string, a: number, b: number) =>
      x.run(
        ...[
          [a, 99],
          [b, a],
          [99, b],
        ].map(([from, to]) => `UPDATE ${table} SET ${column} = ${to} WHERE ${column} = ${from}`),
      );

    test('names both when two entries are swapped', async () => {
      await swap('audit_logs', 'id', 4, 6);
      expect([await whole(), await ofRecord()]).toEqual([
        ['link_altered@4#4', 'link_altered@6#6'],
        ['link_altered@6#6'],
      ]);
    });

    test('names both when two links are swapped', async () => {
      await swap('audit_chain', 'seq', 6, 7);
      expect(await whole()).toEqual([
        'chain_broken@6#7',
        'link_altered@6#7',
        'chain_broken@7#6',
        'link_altered@7#6',
        'chain_broken@8#8',
      ]);
    });

    test.each(['100', '3', '-1', '-9223372036854775807'])(
      'finds a copy that is inserted with the id %s',
      async (id) => {
        await x.copy(4, id);
        expect((await t.chain.verifyChain()).errors).toMatchObject([{ reason: 'entry_unsealed' }]);
        if (id.length < 4)
          expect([await whole(), await ofRecord()]).toEqual([
            [`entry_unsealed#${id}`],
            [`entry_unsealed#${id}`],
          ]);
      },
    );

    test('finds a copy that the sealer was made to seal, also since a checkpoint', async () => {
      await x.copy(4, 100);
      await x.run('INSERT INTO audit_waiting VALUES (100)');
      expect(await whole()).toEqual(['entry_copied@15#100']);
      if (note) expect(found(await t.chain.verifyChain({ since: note }))).toEqual(['entry_copied@15#100']);
    });

    test('finds a link that is copied for a copied entry', async () => {
      await x.copy(6, 100);
      await x.run(
        'INSERT INTO audit_chain SELECT 15, 100, key_id, prev_hash, hash FROM audit_chain WHERE seq = 6',
      );
      expect(await whole()).toEqual(['chain_broken@15#100', 'link_altered@15#100', 'head_mismatch@15']);
    });

    test.each(['0', '-9000000000000000000'])(
      'finds an entry that hides behind a link with the number %s',
      async (sequence) => {
        await x.insert(100);
        await x.run(`INSERT INTO audit_chain VALUES (${sequence}, 100, NULL, '${HEX}', '${HEX}')`);
        expect(await whole()).toEqual([`chain_broken@${sequence}#100`]);
      },
    );

    describe('with an entry that waits', () => {
      let id: number;
      beforeEach(async () => {
        await t.audit.record(null, 'login');
        id = Number((await t.entries()).at(-1)!.id);
      });

      test('finds it when its mark is removed', async () => {
        await x.run('DELETE FROM audit_waiting');
        expect(await whole()).toEqual([`entry_unsealed#${id}`]);
      });

      test('finds its mark when it is removed', async () => {
        await x.run(`DELETE FROM audit_logs WHERE id = ${id}`);
        expect(await whole()).toEqual([`stray_mark#${id}`]);
      });

      test('finds both when its mark is moved to another entry', async () => {
        await x.run('UPDATE audit_waiting SET entry_id = 6');
        expect(await whole()).toEqual([`entry_unsealed#${id}`, 'stray_mark#6']);
      });

      test('finds an edit, before and after sealing', async () => {
        await x.set(id, { userId: 'someone else' });
        expect(found(await t.chain.verifyChain({ seal: false }))).toEqual([`entry_altered#${id}`]);
        expect(await whole()).toEqual([`entry_altered@15#${id}`]);
      });

      test('cannot tell that it was removed with its mark', async () => {
        await x.run(`DELETE FROM audit_logs WHERE id = ${id}`, 'DELETE FROM audit_waiting');
        expect(await whole()).toEqual([]);
      });
    });

    test.each(['actor', 'personal', 'values'] as const)(
      'finds the %s part blanked to look erased',
      async (part) => {
        await x.blank(4, part);
        expect([await whole(), await ofRecord()]).toEqual([
          ['erasure_unaccounted@4#4'],
          ['erasure_unaccounted@4#4'],
        ]);
      },
    );

    test('finds values put back into an erased part', async () => {
      await x.set(2, { personalValues: '{"new":{"email":"x@example.com"},"old":{}}' });
      expect(await whole()).toEqual(['entry_altered@2#2']);
    });

    test('takes no account from an erasure or a prune that was edited', async () => {
      await x.run("UPDATE audit_logs SET user_id = 'nobody' WHERE id IN (11, 12)");
      expect(await whole()).toEqual([
        'erasure_unaccounted@2#2',
        'entry_missing@3',
        'entry_altered@11#11',
        'entry_altered@12#12',
      ]);
    });

    test('finds a faked prune that does not fit the gap, or has no bridge', async () => {
      const [first, last, prevHash, hash] = await x.prune(6);
      const runs = [
        [first, last, prevHash, hash, null],
        [7, 7, HEX, HEX, [['7', HEX, null]]],
      ];
      await x.account(100, 'pruned', { runs });
      await x.append(100);
      expect(await whole()).toEqual(
        keyed ? ['entry_missing@6', 'key_stripped@15#100'] : ['prune_invalid@6', 'prune_invalid@15#100'],
      );
    });

    describe(keyed ? 'by its keys' : 'having no keys', () => {
      const verb = keyed ? 'finds' : 'accepts';
      const ifKeyed = (...findings: string[]) => (keyed ? findings : []);

      test(`${verb} a forged entry with a forged link`, async () => {
        await x.insert(100);
        await x.append(100);
        expect(await whole()).toEqual(ifKeyed('key_stripped@15#100'));
      });

      test(`${verb} a forged entry that is marked as waiting`, async () => {
        await x.insert(100);
        await x.run('INSERT INTO audit_waiting VALUES (100)');
        expect(await whole()).toEqual(ifKeyed('key_stripped#100'));
      });

      test(`${verb} a faked erasure with its own entry`, async () => {
        await x.blank(4, 'personal');
        await x.account(100, 'erased', { entries: { personal: ['4'] } });
        await x.append(100);
        expect(await whole()).toEqual(ifKeyed('erasure_unaccounted@4#4', 'key_stripped@15#100'));
        expect(await ofRecord()).toEqual(ifKeyed('erasure_unaccounted@4#4'));
      });

      test(`${verb} a faked prune with its own entry`, async () => {
        await x.account(100, 'pruned', { runs: [await x.prune(6)] });
        await x.append(100);
        expect(await whole()).toEqual(ifKeyed('entry_missing@6', 'key_stripped@15#100'));
      });
    });

    if (keyed) {
      test('finds a forged entry that claims to have a key', async () => {
        await x.insert(100);
        await x.set(100, {
          keyId: 'k1',
          digest: entryDigest({ ...(await x.row(100)), keyId: 'k1' }, sha256),
        });
        await x.run('INSERT INTO audit_waiting VALUES (100)');
        expect(await whole()).toEqual(['entry_altered@15#100']);
      });

      test('finds the key id stripped from an entry, from its link, and from everything', async () => {
        await x.run('UPDATE audit_logs SET key_id = NULL WHERE id = 4');
        expect([await whole(), await ofRecord()]).toEqual([['entry_altered@4#4'], ['entry_altered@4#4']]);
        await x.run('UPDATE audit_chain SET key_id = NULL WHERE seq = 4');
        expect([await whole(), await ofRecord()]).toEqual([
          ['key_stripped@4#4', 'entry_altered@4#4'],
          ['key_stripped@4#4'],
        ]);
        await x.run(...['logs', 'chain', 'head'].map((table) => `UPDATE audit_${table} SET key_id = NULL`));
        expect(await whole()).toEqual(expect.arrayContaining(['entry_altered@1#1', 'key_stripped@14#14']));
      });
    }

    test('finds the last two entries removed while the head still names them', async () => {
      await x.remove('seq > 12');
      expect(await whole()).toEqual(['head_mismatch@13', ...ifCheckpointed('checkpoint_mismatch@13')]);
      if (note) expect(found(await t.chain.verifyChain({ since: note }))).toEqual(['checkpoint_mismatch@14']);
    });

    describe(checkpointed ? 'by its checkpoint' : 'having no checkpoint', () => {
      const verb = checkpointed ? 'finds' : 'accepts';

      test(`${verb} a cut tail`, async () => {
        await x.cutAfter(12);
        expect(await whole()).toEqual(ifCheckpointed('checkpoint_mismatch@13'));
        if (note)
          expect(found(await t.chain.verifyChain({ since: note }))).toEqual(['checkpoint_mismatch@13']);
      });

      test(`${verb} a cut tail that new entries have grown over`, async () => {
        await x.cutAfter(12);
        await write(t, 3);
        expect(await whole()).toEqual(ifCheckpointed('checkpoint_mismatch@14'));
        if (note)
          expect(found(await t.chain.verifyChain({ since: note }))).toEqual(['checkpoint_mismatch@14']);
      });

      test(`${verb} emptied tables`, async () => {
        await x.cutAfter(0);
        expect(await whole()).toEqual(ifCheckpointed('checkpoint_mismatch@1'));
      });

      test(`${verb} an entry left out of a tail that the sealer was made to seal again`, async () => {
        await x.run(
          'DELETE FROM audit_chain WHERE seq > 12',
          'DELETE FROM audit_logs WHERE id = 13',
          'INSERT INTO audit_waiting VALUES (14)',
        );
        await x.moveHead(12);
        expect(await whole()).toEqual(ifCheckpointed('checkpoint_mismatch@14'));
      });

      test('accepts a tail that is cut after the newest checkpoint', async () => {
        await write(t, 2);
        await x.cutAfter(14);
        expect(await whole()).toEqual([]);
      });
    });

    /** Alters an entry and computes all again. The prune's account would give it away, so that is made harmless. */
    async function rewrite() {
      await x.insert(3);
      await x.forge(4, { userId: 'someone else' });
      await x.forge(12, { meta: '{"runs":[]}' });
      await x.recompute();
    }

    test(`${keyed || checkpointed ? 'finds' : 'accepts'} a chain that was computed again`, async () => {
      await rewrite();
      expect(await whole()).toEqual([
        ...ifCheckpointed('checkpoint_mismatch@14'),
        ...(keyed ? ['key_stripped@14#14'] : []),
      ]);
      expect(await ofRecord()).toEqual(keyed ? ['key_stripped@4#4'] : []);
    });

    if (checkpointed && !keyed) {
      test("finds a rewrite that hides the checkpoint's link in a faked prune, with or without a decoy", async () => {
        const { hash } = await x.link(14);
        await rewrite();
        const [before, last] = [await x.prune(13), await x.prune(14)];
        const run = [13, 14, before[2], last[3], [...before[4]!, ...last[4]!]];
        for (const runs of [[run], [[14, 14, HEX, hash, null], run]]) {
          await x.remove('seq = 15');
          await x.run(`UPDATE audit_head SET seq = 14, hash = '${last[3]}'`);
          await x.account(100, 'pruned', { runs });
          await x.append(100);
          expect(await whole()).toEqual(['checkpoint_mismatch@14']);
        }
      });
    }
  },
);
