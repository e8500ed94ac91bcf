import { readFileSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { AuditInputError, Audited, ERASED, ErasureIncompleteError, PersonalData } from 'nestjs-audit-chain';
import { ChildEntity, Column, Entity, PrimaryColumn, TableInheritance } from 'typeorm';
import { DATABASES } from '../../support/databases.js';
import { Item, KEY, Member, NEXT_KEY, Visit } from '../fixtures.js';
import { reasons, rows, stored, systemEntries, withDatabase, withLifecycle } from '../fixtures.js';

const keyed = { chain: { keys: [KEY] } };
const reason = 'Ticket 4711';
const ann = { userId: 1, ipAddress: '192.0.2.1', userAgent: 'AnnBrowser', path: '/u/ann@example.com' };
const admin = { userId: 'admin', ipAddress: '192.0.2.99', userAgent: 'AdminBrowser' };

@Entity()
@Audited()
@TableInheritance({ column: { type: 'varchar', name: 'kind' } })
class Party {
  @PrimaryColumn() id: number;
  @PersonalData() @Column() email: string;
}

@ChildEntity()
class Patron extends Party {}

describe.each(DATABASES)('erase on %s', (name) => {
  test("takes a record's personal values and an actor's address, and nothing of anyone else", () =>
    withLifecycle(name, keyed, async (t) => {
      await t.audit.run({ ipAddress: '192.0.2.1' }, () =>
        t.manager.insert(Member, { id: 1, email: 'ann@example.com' }),
      );
      await t.audit.run(admin, () => t.manager.update(Member, 1, { email: 'ann@example.org', plan: 'pro' }));
      await t.audit.run(ann, () => t.manager.insert(Member, { id: 2, email: 'bob@example.com' }));
      await t.chain.seal();
      const hashes = (await t.entries()).map(({ hash }) => hash);

      const record = { entity: Member, id: 1, reason };
      expect(await t.lifecycle.erase({ ...record, dryRun: true })).toMatchObject({ erased: 2 });
      expect(await stored(t)).toContain('ann@example.org');
      expect(await t.audit.run(admin, () => t.lifecycle.erase(record))).toEqual({
        erased: 2,
        held: 0,
        refused: 0,
        errors: [],
      });
      expect(await t.lifecycle.erase({ userId: 1, reason })).toMatchObject({ erased: 1 });
      expect(await t.lifecycle.erase({ ...record, userId: 1 })).toMatchObject({ erased: 0 });

      const entries = await t.entries();
      const [first, second, third] = entries.map(({ id }) => id);
      expect(entries).toMatchObject([
        {
          hash: hashes[0],
          erased: ['actor', 'personal'],
          ipAddress: null,
          newValues: { email: ERASED, plan: 'free' },
        },
        {
          hash: hashes[1],
          ipAddress: '192.0.2.99',
          oldValues: { email: ERASED },
          newValues: { email: ERASED, plan: 'pro' },
        },
        {
          hash: hashes[2],
          userId: '1',
          ipAddress: null,
          userAgent: null,
          newValues: { email: 'bob@example.com' },
        },
        {
          event: 'erased',
          ...admin,
          meta: { reason, entries: { actor: [first], personal: [first, second] } },
        },
        { event: 'erased', meta: { subject: { userId: '1' }, entries: { actor: [third] } } },
      ]);
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, erased: 3 });
      expect(await t.chain.verifyChain({ type: Member, id: 1 })).toMatchObject({ valid: true, erased: 2 });
    }));

  test('with allValues leaves nothing but ids of a user who erases themselves, in entries of every kind', () =>
    withLifecycle(name, { chain: { keys: [KEY], sealIntervalMs: 3_600_000 } }, async (t) => {
      await t.manager.insert(Visit, { id: 1 });
      await t.audit.run({ ...ann, userId: 9, impersonatorId: 1 }, () => t.manager.insert(Item, { id: 1 }));
      await t.audit.run(ann, async () => {
        t.audit.context({ signedInAs: 'Ann Example' });
        await t.lifecycle.prune({ before: new Date(Date.now() + 1000) });
        await t.manager.insert(Member, { id: 1, email: 'ann@example.com' });
        await t.manager.insert(Visit, { id: 2, guest: 'Ann Example' });
        await t.audit.record({ type: Member, id: 1 }, 'moved', {
          description: 'Ann moved',
          newValues: { to: '1 Ann Street' },
        });
        void t.audit.recordCall({
          service: 'mail',
          method: 'GET',
          url: 'https://mail.example/ann',
          statusCode: 200,
          durationMs: 1,
        });
        const reason = 'Annual request by ANN@example.com (Ann Example) of 1 Ann Street';
        await t.lifecycle.erase({ entity: Member, id: 1, userId: 1, allValues: true, reason });
      });
      await t.audit.flush();

      expect(await stored(t)).not.toMatch(/\bann\b|AnnBrowser|192\.0\.2/i);
      const [erasure] = await systemEntries(t, 'erased');
      expect(erasure).toMatchObject({
        userId: '1',
        meta: { reason: `Annual request by ${ERASED} (${ERASED}) of ${ERASED}` },
      });
      expect(await systemEntries(t, 'pruned')).toMatchObject([{ erased: ['actor'], meta: { light: 1 } }]);
      expect(await reasons(t)).toEqual([]);
    }));

  test('follows a record through its former keys, and spares others that have had them', () =>
    withLifecycle(name, {}, async (t) => {
      await t.manager.insert(Member, { id: 1, email: 'before@example.com' });
      await t.manager.update(Member, 1, { id: 9 });
      await t.manager.insert(Member, { id: 1, email: 'ann-1@example.com' });
      await t.manager.update(Member, 1, { id: 2, email: 'ann-2@example.com' });
      await t.manager.insert(Member, { id: 1, email: 'after@example.com' });
      await t.manager.update(Member, 2, { id: 3 });
      await t.manager.update(Member, 3, { id: 2, email: 'ann-3@example.com' });
      await t.manager.update(Member, 2, { id: 4 });

      expect(
        await t.lifecycle.erase({ entity: await t.manager.findOneByOrFail(Member, { id: 4 }), reason }),
      ).toMatchObject({ erased: 3 });
      expect((await stored(t)).match(/[\w-]+(?=@example)/g)!.sort()).toEqual(['after', 'before']);
      expect(await reasons(t)).toEqual([]);
    }));

  test('finds the events that name a record by its parent class', () =>
    withLifecycle(
      name,
      {},
      async (t) => {
        await t.manager.insert(Patron, { id: 1, email: 'ann@example.com' });
        await t.manager.insert(Party, { id: 2, email: 'bob@example.com' });
        await t.audit.record({ type: Party, id: 1 }, 'mailed', { newValues: { email: 'ann@example.com' } });

        expect((await t.lifecycle.exportSubject({ entity: Patron, id: 1 })).entries).toHaveLength(2);
        expect(await t.lifecycle.erase({ entity: Patron, id: 1, reason })).toMatchObject({ erased: 2 });
        expect(await t.lifecycle.erase({ entity: Patron, id: 2, reason })).toMatchObject({ erased: 0 });
        expect((await stored(t)).match(/\w+@example/g)).toEqual(['bob@example']);
        expect(await reasons(t)).toEqual([]);
      },
      { entities: [Party, Patron] },
    ));

  test('works in batches, can be interrupted, and is safe when called twice at once', () =>
    withLifecycle(name, keyed, async (t) => {
      await t.audit.run(ann, () => t.manager.insert(Item, rows(1, 1200)));
      const stop = new AbortController();
      const progress: number[][] = [];
      const onProgress = (...told: number[]) => void (progress.push(told), stop.abort());
      await expect(t.lifecycle.erase({ userId: 1, reason, signal: stop.signal, onProgress })).rejects.toThrow(
        'aborted',
      );
      expect(progress).toEqual([[500, 1200]]);
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, erased: 500 });

      const [one, other] = await Promise.all([
        t.lifecycle.erase({ userId: 1, reason }),
        t.lifecycle.erase({ userId: '1', reason }),
      ]);
      expect(one.erased + other.erased).toBe(700);
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, erased: 1200 });
    }));

  test('leaves an altered entry and throws; forced, it erases that too, and verification still fails', () =>
    withLifecycle(name, keyed, async (t) => {
      await t.manager.insert(Member, { id: 1, email: 'ann@example.com' });
      await t.manager.update(Member, 1, { email: 'ann@example.org' });
      await t.chain.seal();
      const [{ id }] = await t.entries();
      await t.dataSource.query(
        `UPDATE audit_logs SET personal_values = REPLACE(personal_values, 'ann', 'eve') WHERE id = ${id}`,
      );
      const options = { entity: 'Member', id: '1', reason };

      expect(await t.lifecycle.erase({ ...options, dryRun: true })).toMatchObject({ erased: 1, refused: 1 });
      const error = await t.lifecycle.erase(options).catch((thrown) => thrown);
      expect(error).toBeInstanceOf(ErasureIncompleteError);
      expect(error.result).toMatchObject({
        erased: 1,
        refused: 1,
        errors: [{ reason: 'entry_altered', entryId: id }],
      });
      expect((await stored(t)).match(/\w+@example/g)).toEqual(['eve@example']);

      expect(await t.lifecycle.erase({ ...options, force: true })).toMatchObject({ erased: 1, refused: 0 });
      expect(await stored(t)).not.toContain('@example');
      expect((await systemEntries(t, 'erased'))[1].meta).toMatchObject({ damaged: [id] });
      expect((await t.chain.verifyChain()).errors).toMatchObject([{ reason: 'entry_altered', entryId: id }]);
    }));

  test('also finds a value that was recorded before its field was marked as personal', () =>
    withDatabase(name, async (db) => {
      await withLifecycle(db, {}, async (t) => {
        await t.manager.insert(Member, { id: 1, email: 'ann@example.com', plan: 'dialysis' });
        await t.manager.update(Member, 1, { email: 'ann@example.org' });
      });
      await withLifecycle(db, { entities: [{ entity: Member, personal: ['plan'] }] }, async (t) => {
        await t.lifecycle.erase({ entity: Member, id: 1, reason });
        expect(await stored(t)).not.toContain('dialysis');
        expect((await t.query.history(Member, 1)).map(({ erased }) => erased)).toEqual([
          ['personal', 'values'],
          ['personal'],
        ]);
        expect(await reasons(t)).toEqual([]);
      });
    }));

  test('needs no key of an old entry, which verifies again once its key is back', () =>
    withDatabase(name, async (db) => {
      await withLifecycle(db, keyed, (t) => t.manager.insert(Member, { id: 1, email: 'ann@example.com' }));
      await withLifecycle(db, { chain: { keys: [NEXT_KEY] } }, async (t) => {
        await t.manager.insert(Item, { id: 1 });
        await t.chain.seal();
        expect(await t.lifecycle.erase({ entity: Member, id: 1, reason })).toEqual({
          erased: 1,
          refused: 0,
          held: 0,
          errors: [],
        });
      });
      await withLifecycle(db, { chain: { keys: [NEXT_KEY, KEY] } }, async (t) =>
        expect(await t.chain.verifyChain()).toMatchObject({ valid: true, erased: 1 }),
      );
    }));

  test("exports a person's fields and trail, without other people's data", () =>
    withLifecycle(name, {}, async (t) => {
      await t.audit.run(ann, () => t.manager.insert(Member, { id: 5, email: 'ann@example.com' }));
      await t.audit.run(admin, () => t.manager.update(Member, 5, { id: 1, email: 'ann@example.org' }));
      await t.audit.run(ann, () => t.manager.insert(Member, { id: 2, email: 'bob@example.com' }));
      await t.manager.update(Member, 2, { plan: 'pro' });

      const exported = await t.lifecycle.exportSubject({ entity: Member, id: 1, userId: 1 });
      expect(exported).toMatchObject({ entityType: 'Member', entityId: '1', userId: '1' });
      expect(exported.personalData).toEqual({ email: 'ann@example.org' });
      expect(exported.entries).toMatchObject([
        { entityId: '5', ipAddress: '192.0.2.1', newValues: { email: 'ann@example.com' } },
        { entityId: '1', userId: 'admin', newValues: { email: 'ann@example.org' } },
        { entityId: '2', event: 'created' },
      ]);
      expect(JSON.stringify(exported)).not.toMatch(/bob@|192\.0\.2\.99|AdminBrowser/);

      await t.manager.delete(Member, 1);
      const afterwards = await t.dataSource.transaction(() =>
        t.lifecycle.exportSubject({ entity: Member, id: 1 }),
      );
      expect(afterwards.personalData).toBeNull();
      expect(afterwards.entries.map(({ event }) => event)).toEqual(['created', 'updated', 'deleted']);
      expect(await t.lifecycle.exportSubject({ entity: 'file', id: 1 })).toMatchObject({
        personalData: null,
        entries: [],
      });
    }));

  test('exports nothing of a deleted record that had the key, unless it was restored', () =>
    withLifecycle(name, {}, async (t) => {
      const names = (text: string) => [...new Set(text.match(/\w+(?=@example)/g))].sort();
      const exported = async (id: number) =>
        names(JSON.stringify((await t.lifecycle.exportSubject({ entity: Member, id })).entries));
      for (const id of [1, 2, 3]) await t.manager.insert(Member, { id, email: `first${id}@example.com` });
      await t.manager.update(Member, 3, { email: 'second3@example.com' });
      await t.manager.delete(Member, [1, 2, 3]);
      await t.audit.run({ context: { restoredTo: 'claimed by the application' } }, () =>
        t.manager.insert(Member, { id: 1, email: 'created@example.com' }),
      );
      await t.manager.insert(Member, { id: 9, email: 'moved@example.com' });
      await t.manager.update(Member, 9, { id: 2 });
      await t.query.restore(Member, 3, { before: (await t.query.history(Member, 3)).at(-1)! });

      expect(await exported(1)).toEqual(['created']);
      expect(await exported(2)).toEqual(['moved']);
      expect(await exported(3)).toEqual(['first3', 'second3']);
      for (const id of [1, 2, 3]) await t.lifecycle.erase({ entity: Member, id, reason });
      expect(names(await stored(t))).toEqual([]);
    }));

  test("exports an impersonator's address to the impersonator alone", () =>
    withLifecycle(name, {}, async (t) => {
      const scope = { ...admin, userId: 1, impersonatorId: 'admin', context: { desk: 4 } };
      await t.audit.run(scope, () => t.manager.insert(Item, { id: 1 }));
      expect((await t.lifecycle.exportSubject({ userId: 1 })).entries).toMatchObject([
        { ipAddress: null, userAgent: null, context: null },
      ]);
      expect((await t.lifecycle.exportSubject({ userId: 'admin' })).entries).toMatchObject([
        { ipAddress: admin.ipAddress },
      ]);
    }));

  test("exports no field of another's record that was marked as personal after it was recorded", () =>
    withDatabase(name, async (db) => {
      await withLifecycle(db, {}, (t) =>
        t.audit.run(ann, () =>
          t.manager.insert(Member, { id: 2, email: 'bob@example.com', plan: 'dialysis' }),
        ),
      );
      await withLifecycle(db, { entities: [{ entity: Member, personal: ['plan'] }] }, async (t) => {
        expect((await t.lifecycle.exportSubject({ userId: 1 })).entries).toMatchObject([
          { newValues: { id: 2, email: '***PERSONAL***', plan: '***PERSONAL***' } },
        ]);
        expect(JSON.stringify(await t.lifecycle.exportSubject({ entity: Member, id: 2 }))).toContain(
          '"newValues":{"email":"bob@example.com","id":2,"plan":"dialysis"}',
        );
      });
    }));
});

test("erase takes the bytes out of SQLite's file and its log, and leaves the settings as they were", () =>
  withLifecycle('sqlite', {}, async (t) => {
    const settings = () =>
      Promise.all(['secure_delete', 'busy_timeout'].map((name) => t.dataSource.query(`PRAGMA ${name}`)));
    const folder = dirname(t.db.database);
    const onDisk = () =>
      readdirSync(folder).some((file) => readFileSync(join(folder, file)).includes('Ann Street'));
    const before = await settings();
    await t.audit.record({ type: 'customer', id: 1 }, 'moved', {
      newValues: { to: 'Ann Street '.repeat(2000) },
    });
    expect(onDisk()).toBe(true);
    await t.lifecycle.erase({ entity: 'customer', id: 1, allValues: true, reason });
    expect(onDisk()).toBe(false);
    expect(await settings()).toEqual(before);
  }));

test('erase refuses a call that does not say whose data or why', () =>
  withLifecycle('sqlite', {}, async (t) => {
    await t.manager.insert(Member, { id: 1, email: 'ann@example.com' });
    for (const [options, message] of [
      [{ reason }, 'whose data is meant'],
      [{ userId: '', reason }, 'whose data is meant'],
      [{ userId: null, reason }, 'a string or a number'],
      [{ entity: Member, reason }, 'an entity and no id'],
      [{ id: 1, userId: 1, reason }, 'an id and no entity'],
      [{ entity: Member, id: 1 }, 'reason is required'],
      [{ entity: Member, id: 1, reason: ' ' }, 'a text of 1 to 1000'],
      [{ entity: Member, id: 1, reason, allvalues: true }, 'Did you mean "allValues"?'],
    ] as const) {
      const erasing = t.lifecycle.erase(options as never);
      await expect(erasing).rejects.toThrow(AuditInputError);
      await expect(erasing).rejects.toThrow(message);
    }
    await expect(t.dataSource.transaction(() => t.lifecycle.erase({ userId: 1, reason }))).rejects.toThrow(
      'called inside one',
    );
    expect(await stored(t)).toContain('ann@example.com');
  }));
