import { AuditLifecycleService, AuditRestoreError, Audited, REDACTED } from 'nestjs-audit-chain';
import { Entity, PrimaryColumn } from 'typeorm';
import { eventually, useApp, withApp } from '../support/app.js';
import { DATABASES, withConnection } from '../support/databases.js';
import { Client, Desk, Firm, Label, MODES, Member } from '../support/tenants.js';

const entities = [Client, Desk, Firm, Label, Member];
const [north, south] = [{ tenantId: 'north' }, { tenantId: 'south' }];

describe.each(DATABASES.flatMap((name) => MODES.map((capture) => [name, capture] as const)))(
  'a tenant column on %s, captured by %s',
  (name, capture) => {
    const t = useApp(name, { entities, audit: { capture } });
    const lifecycle = () => t.app.get(AuditLifecycleService);
    const add = (id: number, organisation: string | null, more = {}) =>
      t.manager.save(Member, { id, organisation, name: `${organisation} person`, tier: 'basic', ...more });
    const told = async () => (await t.take()).map(({ tenantId, event }) => `${tenantId} ${event}`);
    beforeEach(() => t.take());

    test('gives the tenant, whoever is in scope', async () => {
      await add(1, 'north');
      await t.audit.run(south, async () => {
        await t.manager.update(Member, 1, { tier: 'plus' });
        await t.audit.record(await t.manager.findOneByOrFail(Member, { id: 1 }), 'reviewed');
        await t.manager.delete(Member, 1);
        await add(2, null);
      });
      expect(await told()).toEqual([
        'north created',
        'north updated',
        'north reviewed',
        'north deleted',
        'null created',
      ]);
    });

    test('may be a relation that entries leave out', async () => {
      await t.manager.insert(Firm, { id: 7 });
      await t.manager.insert(Desk, { id: 1, room: 'a', firm: { id: 7 } });
      await t.manager.update(Desk, 1, { room: 'b' });
      expect((await t.take()).map(({ tenantId, newValues }) => [tenantId, newValues])).toEqual([
        ['7', { id: 1, room: 'a' }],
        ['7', { room: 'b' }],
      ]);
    });

    test("gives links their record's tenant", async () => {
      await t.manager.insert(Label, [{ id: 1 }, { id: 2 }]);
      await add(3, 'north', { labels: [{ id: 1 }] });
      await t.query.count();
      await t.manager.createQueryBuilder().relation(Member, 'labels').of(3).add(2);
      await t.query.count();
      await t.audit.run(south, () => t.manager.delete(Member, 3));
      expect((await told()).sort()).toEqual([
        'north created',
        'north deleted',
        'north linked',
        'north linked',
        'north unlinked',
      ]);
    });

    test("shows neither tenant the other's values when a row moves", async () => {
      const notes = 'n'.repeat(9000);
      await add(4, 'north', { notes, password: 'secret' });
      await t.manager.update(Member, 4, { organisation: 'south', name: 'south person' });
      const [, out, arrival] = await t.take();
      const same = { id: 4, tier: 'basic', notes, password: REDACTED };
      expect(out).toMatchObject({ ...north, event: 'deleted', meta: { tenantMove: 'out' }, newValues: null });
      expect(out!.oldValues).toEqual({ ...same, organisation: 'north', name: 'north person' });
      expect(arrival).toMatchObject({
        ...south,
        event: 'created',
        meta: { tenantMove: 'in' },
        oldValues: null,
      });
      expect(arrival!.newValues).toEqual({ ...same, organisation: 'south', name: 'south person' });
      expect(await t.query.snapshot(Member, 4, undefined, north)).toBeNull();

      await expect(t.query.restore(Member, 4, { before: out! })).rejects.toThrow(/"tenantId"/);
      await expect(t.query.restore(Member, 4, { before: out! }, north)).rejects.toThrow(AuditRestoreError);
      await expect(lifecycle().erase({ entity: Member, id: 4, reason: 'Ticket' })).rejects.toThrow(
        /"tenantId"/,
      );
      expect(await lifecycle().exportSubject({ entity: Member, id: 4, ...north })).toMatchObject({
        personalData: null,
      });
      expect(await lifecycle().anonymize(Member, 4, north)).toMatchObject({ anonymized: false, erased: 2 });
      expect(await t.query.snapshot(Member, 4, undefined, south)).toMatchObject({ name: 'south person' });
      expect(await t.manager.findOneBy(Member, { id: 4 })).toMatchObject({ name: 'south person' });
      expect(await t.query.findDrift(Member)).toEqual([]);
    });

    test("keeps drift and baselines to the tenant's rows", async () => {
      await t.audit.withoutAudit(async () => [await add(5, 'north'), await add(6, 'south')]);
      expect(await t.query.findDrift(Member, north)).toMatchObject([{ entityId: '5', kind: 'added' }]);
      expect(await t.query.baseline(Member, north)).toEqual({ recorded: 1 });
      expect(await t.query.findDrift(Member, north)).toEqual([]);
      await t.query.baseline(Member);
      expect(await told()).toEqual(['north baseline', 'south baseline']);
    });

    test('flags what a job has changed where only the scope gives the tenant', async () => {
      await t.audit.run(north, () => t.manager.insert(Client, { id: 1, name: 'a', tier: 'basic' }));
      await t.manager.update(Client, 1, { tier: 'plus' });
      expect(await t.query.stateAt(Client, 1, undefined, north)).toMatchObject({
        values: { tier: 'basic' },
        gaps: ['tier'],
      });
      const [created] = await t.take();
      expect(await t.query.restore(Client, 1, created!, north)).toMatchObject({ restored: ['tier'] });
      expect(await told()).toEqual(['north updated']);
    });

    test('leaves a key alone that another tenant has taken over', async () => {
      await t.audit.run(north, () => t.manager.insert(Client, { id: 2, name: 'a', tier: 'basic' }));
      await t.audit.run(north, () => t.manager.delete(Client, 2));
      await t.audit.run(south, () => t.manager.insert(Client, { id: 2, name: 'b', tier: 'gold' }));
      const [created] = await t.take();
      await expect(t.query.restore(Client, 2, created!, north)).rejects.toThrow(/not this tenant's/);
      expect(await t.query.findDrift(Client, north)).toEqual([]);
    });

    test('erases a user in one tenant, and asks which if there are several', async () => {
      for (const tenant of [north, south])
        await t.audit.run({ ...tenant, userId: 9, ipAddress: '192.0.2.1' }, () =>
          t.audit.record(null, 'login'),
        );
      await expect(lifecycle().erase({ userId: 9, reason: 'Ticket' })).rejects.toThrow(/"tenantId"/);
      await lifecycle().erase({ userId: 9, reason: 'Ticket', ...north });
      expect((await t.take()).map(({ tenantId, event, ipAddress }) => [tenantId, event, ipAddress])).toEqual([
        ['north', 'login', null],
        ['south', 'login', '192.0.2.1'],
        ['north', 'erased', null],
      ]);
    });

    if (capture === 'database') {
      test("gives the tenant of another program's change", async () => {
        await withConnection(t.db.options, async (other) => {
          await other.query(
            "INSERT INTO members (id, organisation, name, tier) VALUES (8, 'north', 'n', 'basic')",
          );
          await other.query("UPDATE members SET tier = 'plus' WHERE id = 8");
        });
        expect(await told()).toEqual(['north created', 'north updated']);
      });
    }
  },
);

test('a tenant that is no column is refused at start-up', async () => {
  @Audited({ tenant: 'ib' as 'id' })
  @Entity()
  class Wrong {
    @PrimaryColumn('int') id!: number;
  }
  await expect(withApp('sqlite', { entities: [Wrong] }, async () => undefined)).rejects.toThrow(
    /"tenant" of .* "ib"/,
  );
});

describe.each(DATABASES)('retention by tenant on %s', (name) => {
  test('gives each its own time, and the longer one where a type has one too', async () => {
    const moment = 1e-9;
    const retention = {
      includeChained: true,
      everyMs: 100,
      days: moment,
      byType: { Kept: null },
      byTenant: { north: null, south: moment },
    };
    await withApp(name, { audit: { retention } }, async (t) => {
      for (const tenantId of ['north', 'south', 'west', null])
        for (const type of ['Kept', 'Other'])
          await t.audit.run({ tenantId }, () => t.audit.record({ type }, 'seen'));
      await eventually(async () => {
        const { items } = await t.query.find({ kind: 'event', order: 'asc' });
        expect(items.map(({ tenantId, entityType }) => `${tenantId} ${entityType}`)).toEqual([
          'north Kept',
          'north Other',
          'south Kept',
          'west Kept',
          'null Kept',
        ]);
      });
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true });
    });
  });
});
