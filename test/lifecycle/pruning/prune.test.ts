import { createHash } from 'node:crypto';
import { AuditInputError } from 'nestjs-audit-chain';
import { eventually } from '../../support/app.js';
import { DATABASES } from '../../support/databases.js';
import { EVERYTHING, Item, KEY, Member, NEXT_KEY, TOMORROW, Visit } from '../fixtures.js';
import { left, moment, reasons, rows, systemEntries, withDatabase, withLifecycle } from '../fixtures.js';

const keyed = { chain: { keys: [KEY] } };

describe.each(DATABASES)('prune on %s', (name) => {
  test('takes old light entries by default, and chained ones only when asked, each time on the record', () =>
    withLifecycle(name, keyed, async (t) => {
      await t.manager.insert(Item, rows(1, 2));
      await t.manager.insert(Visit, rows(1, 3));
      const before = await moment();
      await t.manager.insert(Item, { id: 3 });
      await t.manager.insert(Visit, { id: 4 });

      expect(await t.lifecycle.prune({ before, includeChained: true, dryRun: true })).toMatchObject({
        deleted: 5,
      });
      expect(await t.entries()).toHaveLength(7);
      expect(await t.lifecycle.prune({ before })).toEqual({
        deleted: 3,
        heldBack: 0,
        held: 0,
        refused: 0,
        errors: [],
      });
      expect(await left(t)).toEqual(['Item:1', 'Item:2', 'Item:3', 'Visit:4']);
      await t.audit.run({ userId: 'admin' }, () =>
        t.lifecycle.prune({ before: before.toISOString(), includeChained: true }),
      );
      expect(await left(t)).toEqual(['Item:3', 'Visit:4']);
      expect(await t.lifecycle.prune({ before, includeChained: true })).toMatchObject({ deleted: 0 });

      expect(await systemEntries(t, 'pruned')).toMatchObject([
        { sequence: 4, meta: { light: 3, chained: 0, cutoffs: [{ before: before.toISOString() }] } },
        { sequence: 5, userId: 'admin', meta: { light: 0, chained: 2 } },
      ]);
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 3, pruned: 2 });
    }));

  test('takes one type from the middle of the chain, and keeps earlier prunes and erasures accounted for', () =>
    withLifecycle(name, keyed, async (t) => {
      for (const id of [1, 2, 3]) {
        await t.manager.insert(Member, { id, email: `m${id}@example.com` });
        await t.manager.insert(Item, { id });
      }
      await t.audit.record(null, 'login');
      await t.lifecycle.erase({ entity: Member, id: 2, reason: 'request' });
      expect(await t.lifecycle.prune({ ...EVERYTHING, type: Item })).toMatchObject({ deleted: 3 });
      expect(await left(t)).toEqual(['Member:1', 'Member:2', 'Member:3', 'null:null']);
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, pruned: 3, erased: 1 });
      expect(await t.lifecycle.prune(EVERYTHING)).toMatchObject({ deleted: 4 });
      expect((await t.entries()).map(({ event }) => event)).toEqual(['erased', 'pruned', 'pruned']);
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 3, pruned: 7 });
    }));

  test('works in batches beside writes, other prunes and verification, and can be interrupted', () =>
    withLifecycle(name, {}, async (t) => {
      for (let first = 0; first < 4500; first += 1500) await t.manager.insert(Item, rows(first, 1500));
      const options = { before: await moment(), includeChained: true };

      const stop = new AbortController();
      const onProgress = (done: number) => void (done > 2000 && stop.abort());
      await expect(t.lifecycle.prune({ ...options, signal: stop.signal, onProgress })).rejects.toThrow(
        'aborted',
      );
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, pruned: 2000 });

      const progress: number[][] = [];
      const [one, other, during] = await Promise.all([
        t.lifecycle.prune({ ...options, onProgress: (...told) => progress.push(told) }),
        t.lifecycle.prune(options),
        t.chain.verifyChain(),
        (async () => {
          for (const row of rows(5000, 20)) await t.manager.insert(Item, row);
        })(),
      ]);
      expect(one.deleted + other.deleted).toBe(2500);
      expect(progress.at(-1)).toEqual([2500, 2500]);
      expect(during.errors).toEqual([]);
      expect(await left(t)).toHaveLength(20);
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, pruned: 4500 });
      // The start of a chain needs no bridge, so what the prune leaves does not grow with what it took.
      expect(JSON.stringify(await systemEntries(t, 'pruned')).length).toBeLessThan(6000);

      await t.dataSource.query('DELETE FROM audit_chain WHERE seq = 4501');
      expect(await reasons(t)).toContain('entry_missing');
    }));

  const ofItem2 = "entity_type = 'Item' AND entity_id = '2'";
  test.each([
    ['an altered entry', `UPDATE audit_logs SET user_id = 'x' WHERE ${ofItem2}`, 'entry_altered', [2]],
    [
      'an entry passed off as light',
      `UPDATE audit_logs SET chained = false WHERE ${ofItem2}`,
      'entry_altered',
      [2],
    ],
    ['an altered link', "UPDATE audit_chain SET hash = 'f' WHERE seq = 2", 'chain_broken', [2, 3]],
  ])('leaves %s, says so, and takes the rest', (_, tampering, reason, kept) =>
    withLifecycle(name, keyed, async (t) => {
      await t.manager.insert(Item, rows(1, 4));
      await t.chain.seal();
      await t.dataSource.query(tampering);
      const findings = await reasons(t);

      const result = await t.lifecycle.prune(EVERYTHING);
      expect(result).toMatchObject({ deleted: 4 - kept.length, refused: kept.length });
      expect(result.errors[0]).toMatchObject({ reason, sequence: 2 });
      expect(t.logs.join()).toMatch(/error: Pruning refused/);
      expect(await left(t)).toEqual(kept.map((id) => `Item:${id}`));
      expect(await reasons(t)).toEqual(expect.arrayContaining(findings));
    }),
  );

  test('does not cover up a removed entry, a copied one, or a blank that nothing accounts for', () =>
    withLifecycle(name, keyed, async (t) => {
      await t.manager.insert(Item, rows(1, 3));
      await t.manager.insert(Member, { id: 1, email: 'ann@example.com' });
      await t.chain.seal();
      const [member] = await t.dataSource.query("SELECT * FROM audit_logs WHERE entity_type = 'Member'");
      const input = JSON.stringify(['audit-chain/personal', member.personal_salt, member.personal_values]);
      const kept = createHash('sha256').update(input).digest('hex');
      const columns = Object.keys(member)
        .filter((column) => column !== 'id')
        .join();
      for (const statement of [
        `UPDATE audit_logs SET personal_salt = NULL, personal_values = NULL, erased = '{"personal":"${kept}"}' WHERE id = ${member.id}`,
        `DELETE FROM audit_logs WHERE ${ofItem2}`,
        'DELETE FROM audit_chain WHERE seq = 2',
        `INSERT INTO audit_logs (${columns}) SELECT ${columns} FROM audit_logs WHERE entity_id = '3'`,
        'INSERT INTO audit_waiting SELECT MAX(id) FROM audit_logs',
      ]) {
        await t.dataSource.query(statement);
      }

      expect(await t.lifecycle.erase({ entity: Member, id: 1, reason: 'request' })).toMatchObject({
        erased: 0,
      });
      expect(await t.lifecycle.prune(EVERYTHING)).toMatchObject({ deleted: 1, refused: 3 });
      expect(await reasons(t)).toEqual(['entry_missing', 'erasure_unaccounted', 'entry_copied']);
    }));

  test('leaves entries whose key is missing, and changes nothing with a wrong secret or none', () =>
    withDatabase(name, async (db) => {
      await withLifecycle(db, keyed, (t) => t.manager.insert(Item, { id: 1 }));
      for (const keys of [[{ ...KEY, secret: 'mistyped, and long enough to be one' }], [NEXT_KEY], []]) {
        await withLifecycle(db, { chain: { keys } }, async (t) => {
          await expect(t.lifecycle.prune(EVERYTHING)).rejects.toThrow(/keys given do not verify|has no key/);
          await expect(
            t.lifecycle.erase({ entity: Item, id: 1, allValues: true, reason: 'r' }),
          ).rejects.toThrow(/key/);
          expect(await t.entries()).toMatchObject([{ entityId: '1', erased: [] }]);
        });
      }
      await withLifecycle(db, { chain: { keys: [NEXT_KEY] } }, async (t) => {
        await t.manager.insert(Item, { id: 2 });
        await t.chain.seal();
        expect(await t.lifecycle.prune(EVERYTHING)).toMatchObject({
          deleted: 1,
          refused: 1,
          errors: [{ reason: 'key_missing' }],
        });
      });
      await withLifecycle(db, { chain: { keys: [NEXT_KEY, KEY] } }, async (t) =>
        expect(await t.chain.verifyChain()).toMatchObject({ valid: true, pruned: 1 }),
      );
    }));

  test('holds back what a sink has not received, also in a process that has no sinks, unless forced', () =>
    withDatabase(name, async (db) => {
      let isUp = true;
      const write = () => (isUp ? undefined : Promise.reject(new Error('down')));
      await withLifecycle(db, { sinks: [{ name: 'archive', write }] }, async (t) => {
        await t.manager.insert(Item, { id: 1 });
        await t.manager.insert(Visit, { id: 1 });
        await eventually(async () =>
          expect(await t.lifecycle.prune({ ...EVERYTHING, dryRun: true })).toMatchObject({
            deleted: 2,
            heldBack: 0,
          }),
        );
        isUp = false;
        await t.manager.insert(Item, { id: 2 });
        await t.manager.insert(Visit, { id: 2 });
        expect(await t.lifecycle.prune(EVERYTHING)).toMatchObject({ deleted: 2, heldBack: 2 });
        expect(t.logs.join()).toMatch(/warn: Pruning held back 2 entries/);
      });
      await withLifecycle(db, {}, async (t) => {
        expect(await t.lifecycle.prune(EVERYTHING)).toMatchObject({ deleted: 0, heldBack: 2 });
        expect(await t.lifecycle.prune({ ...EVERYTHING, force: true })).toMatchObject({
          deleted: 2,
          heldBack: 0,
        });
        expect(await reasons(t)).toEqual([]);
      });
    }));
});

test('a batch whose account cannot be sealed deletes and erases nothing', () =>
  withLifecycle('sqlite', {}, async (t) => {
    await t.manager.insert(Member, { id: 1, email: 'ann@example.com' });
    await t.manager.insert(Visit, { id: 1 });
    await t.chain.seal();
    const before = await t.entries();
    await t.dataSource.query(
      "CREATE TRIGGER no_room BEFORE INSERT ON audit_chain BEGIN SELECT RAISE(ABORT, 'disk full'); END",
    );
    const failure = { message: 'disk full' };
    await expect(t.lifecycle.prune(EVERYTHING)).rejects.toMatchObject(failure);
    await expect(t.lifecycle.erase({ entity: Member, id: 1, reason: 'request' })).rejects.toMatchObject(
      failure,
    );
    expect(await t.entries()).toEqual(before);
  }));

test('prune looks again, under its lock, whether an id is still that of an old light entry', () =>
  withLifecycle('sqlite', {}, async (t) => {
    await t.manager.insert(Visit, { id: 1 });
    await t.manager.insert(Item, { id: 1 });
    const runner = t.dataSource.createQueryRunner();
    const plain = await runner.connect();
    const flag = (chained: number) =>
      plain.prepare("UPDATE audit_logs SET chained = ? WHERE entity_type = 'Visit'").run(chained);
    // Between choosing and deleting, the chosen id comes to belong to a chained entry.
    const onProgress = (done: number) => void (done === 1 && flag(1));
    expect(await t.lifecycle.prune({ ...EVERYTHING, onProgress })).toMatchObject({ deleted: 1 });
    expect(await left(t)).toEqual(['Visit:1']);
  }));

test('prune refuses what it cannot work with, and deletes nothing', () =>
  withLifecycle('sqlite', {}, async (t) => {
    const visit = await t.manager.save(t.manager.create(Visit, { id: 1 }));
    for (const [options, message] of [
      [undefined, 'must be an object'],
      [{}, 'before is required'],
      [{ before: new Date(NaN) }, 'valid Date'],
      [{ before: 30 }, 'valid Date'],
      [{ before: TOMORROW, dryrun: true }, 'Did you mean "dryRun"?'],
      [{ before: TOMORROW, includeChained: 'false' }, 'true or false'],
      [{ before: TOMORROW, type: '' }, 'The type must be'],
      [{ before: TOMORROW, type: null }, 'The type must be'],
      [{ before: TOMORROW, type: [] }, 'empty list'],
      [{ before: TOMORROW, type: visit }, 'a record as its type'],
      [{ before: TOMORROW, type: '$audit' }, 'never pruned'],
    ] as const) {
      const pruning = t.lifecycle.prune(options as never);
      await expect(pruning).rejects.toThrow(AuditInputError);
      await expect(pruning).rejects.toThrow(message);
    }
    await expect(t.dataSource.transaction(() => t.lifecycle.prune(EVERYTHING))).rejects.toThrow(
      'called inside one',
    );
    expect(await left(t)).toEqual(['Visit:1']);
  }));
