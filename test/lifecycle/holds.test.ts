import { Column, Entity, ManyToOne, PrimaryColumn } from 'typeorm';
import { Audited, AuditLifecycleService, PersonalData, type HoldOptions } from '../../lib/index.js';
import { withApp, type TestApp } from '../support/app.js';
import { DATABASES, onDatabases } from '../support/databases.js';

@Entity('people')
@Audited()
class Person {
  @PrimaryColumn('int') id!: number;
  @Column('varchar', { default: 'a@example.com' }) @PersonalData() email!: string;
}

@Entity('visits')
@Audited({ chain: false, parents: ['person'] })
class Visit {
  @PrimaryColumn('int') id!: number;
  @ManyToOne(() => Person) person!: Person | null;
}

const setup = { entities: [Person, Visit] };
const everything = () => ({ before: new Date(Date.now() + 1000), includeChained: true });
const left = async (t: TestApp) =>
  (await t.entries())
    .filter(({ kind }) => kind === 'change')
    .map(({ entityType, entityId }) => `${entityType} ${entityId}`);

onDatabases(DATABASES, 'legal holds', (name) => {
  it('keeps what each kind of hold is on until it is released, and the chain verifies throughout', () =>
    withApp(name, setup, async (t) => {
      const lifecycle = t.app.get(AuditLifecycleService);
      await t.manager.insert(Person, [{ id: 1 }, { id: 2 }, { id: 3 }]);
      await t.audit.run({ userId: 'u' }, () => t.manager.insert(Person, { id: 4 }));
      await t.audit.run({ tenantId: 'north' }, () => t.manager.insert(Visit, { id: 1 }));
      await t.manager.insert(Visit, [{ id: 2, person: { id: 3 } }, { id: 3 }]);
      const place = (options: Omit<HoldOptions, 'reason'>) =>
        lifecycle.hold({ ...options, reason: 'Case 12' });
      const holds = [
        await place({ entity: Person, id: 2 }),
        await place({ entity: Person, id: 3, children: true }),
        await place({ userId: 'u' }),
        await place({ tenantId: 'north' }),
      ];
      await t.manager.update(Person, 2, { id: 20 });
      expect(await lifecycle.holds()).toEqual(holds);
      expect(await lifecycle.holds({ tenantId: 'north' })).toEqual([holds[3]]);
      expect(await lifecycle.prune({ ...everything(), dryRun: true })).toMatchObject({ deleted: 2, held: 6 });
      expect(await lifecycle.prune({ ...everything(), force: true })).toMatchObject({ deleted: 2, held: 6 });
      expect(await left(t)).toEqual(['Person 2', 'Person 3', 'Person 4', 'Visit 1', 'Visit 2', 'Person 20']);
      for (const { id } of holds.reverse()) {
        await lifecycle.release(id, { reason: 'Closed' });
        await lifecycle.prune(everything());
        expect((await t.chain.verifyChain()).errors).toEqual([]);
      }
      expect([await left(t), await lifecycle.holds()]).toEqual([[], []]);
      expect(await t.query.count({ kind: 'system', event: ['hold', 'released'] })).toBe(8);
      await expect(lifecycle.release(holds[0]!.id, { reason: 'Again' })).rejects.toThrow('is in force');
      await expect(place({ entity: 'person', id: 1 })).rejects.toThrow('Did you mean "Person"?');
    }));

  it('keeps an erasure from held entries, also if the hold comes while it runs', () =>
    withApp(name, setup, async (t) => {
      const lifecycle = t.app.get(AuditLifecycleService);
      await t.audit.run({ userId: 'u', ipAddress: '192.0.2.1' }, () =>
        t.manager.insert(
          Visit,
          Array.from({ length: 1100 }, (_, id) => ({ id })),
        ),
      );
      const request = { userId: 'u', reason: 'Asked' };
      let placing: Promise<{ id: string }> | undefined;
      const onProgress = () => void (placing ??= lifecycle.hold({ entity: Visit, reason: 'Case 13' }));
      const { erased, held } = await lifecycle.erase({ ...request, onProgress });
      const { id } = await placing!;
      expect(erased + held).toBe(1100);
      expect(await t.query.count({ event: 'erased', filter: `id gt ${id}` })).toBe(0);
      expect(await t.query.count({ ipAddress: '192.0.2.1' })).toBe(held);
      expect(await lifecycle.erase({ ...request, dryRun: true })).toMatchObject({ erased: 0, held });
      await lifecycle.release(id, { reason: 'Closed' });
      expect(await lifecycle.erase(request)).toMatchObject({ erased: held, held: 0 });
    }));

  it('is not lifted by editing its entry', () =>
    withApp(name, setup, async (t) => {
      const lifecycle = t.app.get(AuditLifecycleService);
      await t.manager.insert(Person, { id: 1 });
      const { id } = await lifecycle.hold({ entity: Person, id: 1, reason: 'Case 14' });
      await t.dataSource.query(`UPDATE audit_logs SET meta = '{"userId":"nobody"}' WHERE id = ${id}`);
      expect(await lifecycle.erase({ entity: Person, id: 1, reason: 'Asked' })).toMatchObject({
        erased: 0,
        held: 1,
      });
    }));
});
