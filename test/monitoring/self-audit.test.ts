import { Column, Entity, ManyToOne, PrimaryColumn } from 'typeorm';
import { Audited } from '../../lib/index.js';
import { useApp, withApp } from '../support/app.js';
import { createDatabase, DATABASES, onDatabases } from '../support/databases.js';
import { get, shop } from '../viewer/shop.js';

@Entity('boxes')
@Audited()
class Box {
  @PrimaryColumn('int') id!: number;
  @Column('int', { default: 0 }) weight!: number;
}

@Entity('things')
@Audited()
class Thing {
  @PrimaryColumn('int') id!: number;
  @ManyToOne(() => Box, { onDelete: 'CASCADE' }) box!: Box;
}

@Entity('plain')
class Plain {
  @PrimaryColumn('int') id!: number;
}

const entities = [Box, Thing, Plain];

for (const capture of ['orm', 'database'] as const) {
  onDatabases(DATABASES, `pauses, captured by the ${capture},`, (name) => {
    const t = useApp(name, { entities, audit: { capture, selfAudit: true } });
    const pauses = async () => (await t.take()).map(({ event, userId, meta }) => [event, userId, meta]);

    it('records who paused, why, and how many audited rows were changed for good', async () => {
      await t.take();
      const result = await t.audit.run({ userId: 'u', reason: 'Import' }, () =>
        t.audit.withoutAudit(async () => {
          await t.manager.insert(Box, [{ id: 1 }, { id: 2 }]);
          await t.audit.withoutAudit(() => t.manager.save(Thing, { id: 1, box: { id: 1 } }));
          await t.manager.insert(Plain, { id: 1 });
          await t.manager.delete(Box, 1);
          await t.dataSource
            .transaction(async (manager) => {
              await manager.insert(Box, { id: 3 });
              throw new Error('Undone');
            })
            .catch(() => undefined);
          await t.dataSource.transaction(async (manager) => {
            await manager.insert(Box, { id: 4 });
            await manager
              .transaction((inner) => inner.insert(Box, { id: 5 }).then(() => Promise.reject(new Error())))
              .catch(() => undefined);
          });
          if (capture === 'database') await t.manager.query('UPDATE boxes SET weight = 1 WHERE id = 2');
          else await t.manager.update(Box, 2, { weight: 1 });
          return 'done';
        }),
      );
      expect(result).toBe('done');
      expect(await pauses()).toEqual([['audit.suppressed', 'u', { reason: 'Import', rows: 7 }]]);
    });

    it('makes one entry for many pauses that change nothing, and counts work that outlives its pause', async () => {
      for (let round = 0; round < 20; round++) await t.audit.withoutAudit(() => t.manager.count(Box));
      let late: Promise<unknown> | undefined;
      t.audit.withoutAudit(() => void (late = t.manager.insert(Box, { id: 9 })));
      await late;
      await t.audit.flush();
      expect((await pauses()).map(([, , meta]) => meta)).toEqual([{ rows: 0 }, { rows: 1 }]);
    });
  });
}

onDatabases(DATABASES, 'starts and stops', (name) => {
  it('records each, and what is audited only when that has changed', async () => {
    const db = await createDatabase(name);
    const run = (audit: object) => withApp(db, { entities, audit }, (t) => t.entries());
    try {
      await run({ selfAudit: true });
      await run({ selfAudit: true });
      await run({
        selfAudit: true,
        excludeEntities: ['Thing'],
        excludeFields: ['weight'],
        customLogger: () => ({ event: 'x' }),
      });
      const entries = await run({});
      expect(entries.map(({ event }) => event.replace('audit.', '')).join(' ')).toBe(
        'started configured stopped started stopped started configured stopped',
      );
      expect(entries[6]!.description).toBe('No longer audits Thing. Audits in another way: Box.');
    } finally {
      await db.drop();
    }
  });
});

it('records a look through the viewer once, however often it is polled or paged', () =>
  withApp(
    'sqlite',
    shop({ audit: { selfAudit: true, user: ({ headers }) => headers['x-user'] } }),
    async (t) => {
      const as = { 'x-user': 'auditor' };
      for (let round = 1; round <= 5; round++) {
        await get(t, 'entries', { pageSize: String(round), from: `200${round}-01-01` }, as);
        await get(t, 'stats', {}, as);
        await get(t, 'status', {}, as);
      }
      await get(t, 'entries', { entityType: 'Order', entityId: '1' }, as);
      await get(t, 'snapshot', { entityType: 'Order', entityId: '1' }, as);
      await get(t, 'entries', {}, { 'x-user': 'other', 'x-tenant': 'north' });
      const { items } = await t.query.find({ event: 'audit.viewed', order: 'asc' });
      expect(items.map(({ userId, tenantId, meta }) => [userId, tenantId, meta?.entityId])).toEqual([
        ['auditor', null, undefined],
        ['auditor', null, '1'],
        ['other', 'north', undefined],
      ]);
    },
  ));
