import { Audited } from 'nestjs-audit-chain';
import { Column, Entity, MoreThan, PrimaryColumn } from 'typeorm';
import type { EntityManager } from 'typeorm';
import { brief, useApp } from '../../support/app.js';
import { DATABASES, onDatabases } from '../../support/databases.js';

@Entity()
@Audited()
class Track {
  @PrimaryColumn() id: number;
  @Column({ unique: true }) place: number;
  @Column({ default: 0 }) n: number;
}

/** Its places fall as its ids rise. */
const tracks = (count: number) =>
  Array.from({ length: count }, (_, at) => ({ id: at + 1, place: count - at + 1 }));
const bump = (m: EntityManager, where: string) =>
  m
    .createQueryBuilder()
    .update(Track)
    .set({ n: () => 'n + 1' })
    .where(where)
    .execute();

describe.each(DATABASES)("an update's condition on %s", (name) => {
  const t = useApp(name, { entities: [Track] });
  const fill = async (count: number) => {
    await t.manager.query('DELETE FROM track');
    // PostgreSQL scans in the order of the inserts.
    await t.audit.withoutAudit(() => t.manager.insert(Track, tracks(count).reverse()));
    await t.take();
  };
  const bumped = async () => (await t.manager.findBy(Track, { n: 1 })).map(({ id }) => String(id)).sort();
  const recorded = async () => (await t.take()).map(({ entityId }) => entityId).sort();

  // SQLite writes in the order of its rowids, and so cannot do this by itself.
  if (name !== 'sqlite')
    test('keeps the order in which a unique column can be shifted', async () => {
      await fill(2);
      expect((await t.manager.decrement(Track, { place: MoreThan(1) }, 'place', 1)).affected).toBe(2);
      expect((await t.take()).map(({ newValues }) => newValues!.place).sort()).toEqual([1, 2]);
    });

  test('may depend on chance', async () => {
    await fill(40);
    const { affected } = await bump(
      t.manager,
      { sqlite: 'random() > 0', postgres: 'random() < 0.5', mariadb: 'RAND() < 0.5' }[name],
    );
    expect(await bumped()).toHaveLength(affected!);
    expect(await recorded()).toEqual(await bumped());
  });

  test("names the application's function when it fails", async () => {
    await fill(2);
    async function takePlace() {
      await t.dataSource.getRepository(Track).save({ id: 1, place: 2 });
    }
    await expect(takePlace()).rejects.toMatchObject({
      name: 'QueryFailedError',
      stack: expect.stringContaining('takePlace'),
    });
  });

  if (name !== 'mariadb') return;
  test.each([
    [3, 'n = 0'],
    [3, 'SIGN(n) = 0'],
    [501, 'n = 0'],
  ])('changes no row unrecorded that begins to match after %d were read by %s', async (count, where) => {
    await fill(count);
    let intrude: (() => Promise<unknown>) | undefined = () =>
      t.unrecorded('INSERT INTO track (id, place) VALUES (0, 0)');
    const subscriber = {
      async beforeQuery({ query }: { query: string }) {
        if (!query.startsWith('UPDATE')) return;
        const once = intrude;
        intrude = undefined;
        await once?.();
      },
    };
    t.dataSource.subscribers.push(subscriber);
    const { affected } = await t.dataSource
      .transaction('READ COMMITTED', (m) => bump(m, where))
      .finally(() => t.dataSource.subscribers.pop());
    expect(affected).toBeGreaterThanOrEqual(count);
    expect(await bumped()).toHaveLength(affected!);
    expect(await recorded()).toEqual(await bumped());
  });
});

describe.each(DATABASES)('floats on %s', (name) => {
  @Entity()
  @Audited()
  class Spot {
    @PrimaryColumn(name === 'mariadb' ? 'float' : 'real') lat: number;
    @Column(name === 'mariadb' ? 'float' : 'real') height: number;
  }
  const typeorm = name === 'postgres' ? { extra: { options: '-c extra_float_digits=0' } } : {};
  const t = useApp(name, { entities: [Spot], typeorm });

  test('work as keys, and keep all their digits', async () => {
    await t.manager.insert(Spot, { lat: 52.52, height: 1_234_567 });
    await t.manager.createQueryBuilder().update(Spot, { height: 1_234_568 }).execute();
    expect((await t.manager.delete(Spot, { height: 1_234_568 })).affected).toBe(1);
    const entries = await t.take();
    expect(entries.map(brief)).toEqual([
      ['created', 'Spot', '52.52', null, { lat: 52.52, height: 1_234_567 }],
      ['updated', 'Spot', '52.52', { height: 1_234_567 }, { height: 1_234_568 }],
      ['deleted', 'Spot', '52.52', { lat: 52.52, height: 1_234_568 }, null],
    ]);
    await t.query.restore(Spot, 52.52, { before: entries[2] });
    expect(await t.manager.countBy(Spot, { height: 1_234_568 })).toBe(1);
    expect(await t.query.findDrift(Spot)).toEqual([]);
  });

  if (name !== 'mariadb') return;
  test('have not drifted from an older entry that has their first six digits', async () => {
    await t.manager.insert(
      Spot,
      [1_234_570, 1_234_560, 7].map((height, lat) => ({ lat, height })),
    );
    await t.unrecorded('UPDATE spot SET height = ELT(lat + 1, 1234567, 1234565, 7.0001) WHERE lat < 3');
    expect(await t.query.findDrift(Spot)).toMatchObject([{ entityId: '2', fields: ['height'] }]);
  });
});

describe.each(DATABASES)('a boolean key on %s', (name) => {
  @Entity()
  @Audited()
  class Side {
    @PrimaryColumn() isLeft: boolean;
  }
  const t = useApp(name, { entities: [Side] });

  test('is found by its entityId', async () => {
    await t.manager.insert(Side, [{ isLeft: true }, { isLeft: false }]);
    expect(await t.query.history(Side, 'true')).toMatchObject([{ newValues: { isLeft: true } }]);
  });
});

onDatabases(['mariadb'], 'a TIMESTAMP', (name) => {
  @Entity()
  @Audited()
  class Alarm {
    @PrimaryColumn() id: number;
    @Column('timestamp') at: Date;
  }
  const t = useApp(name, { entities: [Alarm], typeorm: { poolSize: 1 } });

  test("is recorded and restored as the same moment in any session's zone", async () => {
    const at = new Date('2024-06-01T12:00:00Z');
    await t.manager.insert(Alarm, { id: 1, at });
    await t.manager.query("SET time_zone = '+05:45'");
    await t.manager.delete(Alarm, 1);
    const [created, deleted] = await t.take();
    expect([created.newValues!.at, deleted.oldValues!.at]).toEqual([at.toJSON(), at.toJSON()]);
    await t.query.restore(Alarm, 1, { before: deleted });
    await t.manager.query('SET time_zone = DEFAULT');
    expect(await t.manager.find(Alarm)).toEqual([{ id: 1, at }]);
  });
});
