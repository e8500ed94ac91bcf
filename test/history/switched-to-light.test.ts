import { AuditLifecycleService, AuditRestoreError, Audited } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { withDatabase } from '../lifecycle/fixtures.js';
import { withApp } from '../support/app.js';
import { DATABASES } from '../support/databases.js';
import { moment } from '../query/shop.js';

const [Chained, Light] = [true, false].map((chain) => {
  @Entity('notes')
  @Audited({ chain })
  class Note {
    @PrimaryColumn() id: number;
    @Column() text: string;
  }
  return Note;
});

test.each(DATABASES)('chained entries do not stand in for later light ones that were pruned, on %s', (name) =>
  withDatabase(name, async (db) => {
    const early = await withApp(db, { entities: [Chained] }, async ({ manager }) => {
      await manager.insert(Chained, { id: 1, text: 'old' });
      const between = await moment();
      await manager.insert(Chained, { id: 2, text: 'old' });
      return between;
    });
    await withApp(db, { entities: [Light] }, async ({ app, manager, query }) => {
      const lifecycle = app.get(AuditLifecycleService);
      await manager.update(Light, 1, { text: 'new' });
      await manager.delete(Light, 2);
      expect(await lifecycle.prune({ before: await moment() })).toMatchObject({ deleted: 2 });

      expect(await query.snapshot(Light, 1, early)).toEqual({ id: 1, text: 'old' });
      expect(await query.stateAt(Light, 1)).toMatchObject({ exists: null, unknown: { text: 'pruned' } });
      expect(await query.snapshot(Light, 2)).toBeNull();
      await expect(query.restore(Light, 1, await moment())).rejects.toThrow(AuditRestoreError);
      expect(await query.findDrift(Light)).toMatchObject([{ entityId: '1', kind: 'untracked' }]);
      expect(await query.baseline(Light)).toEqual({ recorded: 1 });
      expect(await query.snapshot(Light, 1)).toEqual({ id: 1, text: 'new' });
      expect(await query.findDrift(Light)).toEqual([]);
    });
  }),
);
