import { Audited } from 'nestjs-audit-chain';
import { Entity, PrimaryColumn } from 'typeorm';
import { eventually, useApp, withApp } from '../../support/app.js';
import { DATABASES, createDatabase, onDatabases, withConnection } from '../../support/databases.js';

@Entity()
@Audited()
class Item {
  @PrimaryColumn() id: number;
}

@Entity()
@Audited({ chain: false })
class Visit {
  @PrimaryColumn() id: number;
}

const entities = [Item, Visit];
const never = { chain: { sealIntervalMs: 3_600_000 } };

describe.each(DATABASES)('sealing on %s', (name) => {
  test('happens by itself after the commit, and passes over light entries', () =>
    withApp(name, { entities }, async (t) => {
      await t.manager.save([t.manager.create(Item, { id: 1 }), t.manager.create(Visit, { id: 1 })]);
      await t.manager.save(Item, { id: 2 });
      await eventually(async () => expect((await t.query.history(Item, 2))[0].sequence).toBe(2));
      const [[first], [second], [light]] = await Promise.all([
        t.query.history(Item, 1),
        t.query.history(Item, 2),
        t.query.history(Visit, 1),
      ]);
      expect(second.prevHash).toBe(first.hash);
      expect(light).toMatchObject({ chained: false, sequence: null, prevHash: null, hash: null });
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 2 });
    }));

  test('happens on request, and at shutdown', async () => {
    const db = await createDatabase(name);
    await withApp(db, { entities, audit: never }, async (t) => {
      await t.manager.insert(Item, [{ id: 1 }, { id: 2 }]);
      expect((await t.entries()).map(({ sequence }) => sequence)).toEqual([null, null]);
      expect(await t.chain.seal()).toEqual({ sealed: 2 });
      expect(await t.chain.seal()).toEqual({ sealed: 0 });
      await t.manager.insert(Item, { id: 3 });
    });
    expect(
      await withConnection(db.options, (plain) => plain.query('SELECT seq FROM audit_chain')),
    ).toHaveLength(3);
    await db.drop();
  });

  test('is safe when many ask for it while writes go on', () =>
    withApp(name, { entities, typeorm: { poolSize: 5 } }, async (t) => {
      await Promise.all(
        Array.from({ length: 40 }, (_, id) => t.manager.insert(Item, { id }).then(() => t.chain.seal())),
      );
      expect((await t.entries()).map(({ sequence }) => sequence).sort((a, b) => a! - b!)).toEqual(
        Array.from({ length: 40 }, (_, at) => at + 1),
      );
      expect((await t.chain.verifyChain()).valid).toBe(true);
    }));
});

onDatabases(['postgres', 'mariadb'], 'sealing', (name) => {
  const t = useApp(name, { entities, audit: never });

  test('finds an entry that commits after one with a higher id, and does not wait for it', async () => {
    await t.dataSource.transaction(async (slow) => {
      await slow.insert(Item, { id: 1 });
      // Reading the trail sends the entry, which so gets the lower id.
      await t.query.history(Item, 1);
      await t.manager.insert(Item, [{ id: 2 }, { id: 20 }, { id: 21 }]);
      expect(await t.chain.seal()).toEqual({ sealed: 3 });
    });
    expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 4 });
    expect((await t.entries()).map(({ entityId, sequence }) => [entityId, sequence])).toEqual([
      ['1', 4],
      ['2', 1],
      ['20', 2],
      ['21', 3],
    ]);
  });

  test('holds up no writer while the head is locked', async () => {
    await t.dataSource.transaction(async (locker) => {
      await locker.query('SELECT * FROM audit_head FOR UPDATE');
      await t.manager.save(Item, { id: 3 });
    });
    expect(await t.chain.seal()).toEqual({ sealed: 1 });
  });
});
