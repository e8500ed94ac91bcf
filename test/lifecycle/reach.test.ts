import { Audited, PersonalData } from 'nestjs-audit-chain';
import { ChildEntity, Column, Entity, ManyToOne, PrimaryColumn, TableInheritance } from 'typeorm';
import { proving, textOf } from '../chain/proofs/support.js';
import { DATABASES, onDatabases } from '../support/databases.js';
import { EVERYTHING, KEY, Member, left, stored, systemEntries } from './fixtures.js';
import { withDatabase, withLifecycle } from './fixtures.js';

const reason = 'Case 7';

@Entity('clients')
@Audited()
class Client {
  @PrimaryColumn() id: number;
  @Column() phone: string;
}

@Entity('clients')
@Audited()
class Buyer {
  @PrimaryColumn() id: number;
  @Column({ default: 'free' }) plan: string;
}

@Entity('clients')
@Audited({ name: 'Client' })
class SlimClient {
  @PrimaryColumn() id: number;
}

@Entity()
@Audited()
@TableInheritance({ column: { type: 'varchar', name: 'kind' } })
class Party {
  @PrimaryColumn() id: number;
  @PersonalData() @Column({ default: 'a@example.com' }) email: string;
}

@ChildEntity()
class Patron extends Party {}

@Entity()
@Audited()
class Basket {
  @PrimaryColumn() id: number;
}

@Entity()
@Audited({ parents: ['basket'] })
class Line {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Basket, { onUpdate: 'CASCADE' }) basket: Basket;
}

const baskets = { entities: [Basket, Line] };

describe.each(DATABASES)('on %s', (name) => {
  test('erase says what it leaves under a type or a field that is gone', () =>
    withDatabase(name, async (db) => {
      const old = { entities: [Client] };
      await withLifecycle(db, {}, (t) => t.manager.insert(Client, { id: 1, phone: '555-0100' }), old);
      await withLifecycle(
        db,
        {},
        async ({ lifecycle }) => {
          await expect(lifecycle.erase({ entity: Buyer, id: 1, reason })).resolves.toMatchObject({
            erased: 0,
            warnings: [expect.stringContaining('stand under "Client"')],
          });
          expect((await lifecycle.erase({ entity: Buyer, id: 2, reason })).warnings).toBeUndefined();
          const { warnings } = await lifecycle.erase({ entity: 'Client', id: 1, reason });
          expect(warnings).toEqual([expect.stringContaining('"phone", which no entity')]);
        },
        { entities: [Buyer] },
      );
      await withLifecycle(
        db,
        {},
        async (t) => {
          const request = { entity: SlimClient, id: 1, reason };
          const { warnings } = await t.lifecycle.erase({ ...request, dryRun: true });
          expect(warnings).toEqual([expect.stringContaining('of "phone", which Client no longer has')]);
          expect((await t.lifecycle.erase({ ...request, allValues: true })).warnings).toBeUndefined();
          expect(await stored(t)).not.toContain('555-0100');
        },
        { entities: [SlimClient] },
      );
    }));

  test("a hold keeps a record's children under each of its keys", () =>
    withLifecycle(
      name,
      {},
      async (t) => {
        await t.manager.insert(Basket, [{ id: 1 }, { id: 5 }]);
        await t.lifecycle.hold({ entity: Basket, id: 1, children: true, reason });
        await t.manager.update(Basket, 1, { id: 2 });
        await t.manager.insert(Line, { id: 1, basket: { id: 2 } });
        await t.lifecycle.prune(EVERYTHING);
        expect(await left(t)).toEqual(['Basket:1', 'Basket:2', 'Line:1']);
      },
      baskets,
    ));
});

test('a hold keeps the events that name its record by a parent class', () =>
  withLifecycle(
    'sqlite',
    {},
    async (t) => {
      await t.manager.insert(Patron, { id: 1 });
      await t.audit.record({ type: Party, id: 1 }, 'called', { description: 'About the claim' });
      await t.lifecycle.hold({ entity: Patron, id: 1, reason });
      const result = await t.lifecycle.erase({ entity: Patron, id: 1, allValues: true, reason });
      expect(result).toMatchObject({ erased: 0, held: 2 });
    },
    { entities: [Party, Patron] },
  ));

test('a release under a key that nobody has lifts no hold', () =>
  withLifecycle('sqlite', { chain: { keys: [KEY] } }, async (t) => {
    const hold = await t.lifecycle.hold({ entity: Member, reason });
    await t.lifecycle.release(hold.id, { reason });
    await t.dataSource.query("UPDATE audit_logs SET key_id = 'unknown' WHERE event = 'released'");
    expect(await t.lifecycle.holds()).toEqual([hold]);
  }));

test("the record of an erasure or a prune does not go to the caller's tenant", () =>
  withLifecycle('sqlite', {}, async (t) => {
    await t.audit.run({ tenantId: 'south', userId: 'u', ipAddress: '192.0.2.1' }, () =>
      t.manager.insert(Member, { id: 1, email: 'ann@example.com' }),
    );
    await t.audit.run({ tenantId: 'north' }, async () => {
      await t.lifecycle.erase({ entity: Member, id: 1, reason });
      await t.lifecycle.erase({ userId: 'u', reason });
      await t.lifecycle.prune(EVERYTHING);
    });
    expect(await t.query.count({ tenantId: 'north' })).toBe(0);
    expect(await systemEntries(t, 'erased')).toMatchObject([{ tenantId: 'south' }, { tenantId: 'south' }]);
  }));

test('a report owns up to the holds and prunes that reach its entries without naming them', () =>
  withLifecycle(
    'sqlite',
    proving().audit!,
    async (t) => {
      await t.manager.insert(Basket, { id: 1 });
      await t.manager.insert(Line, { id: 1, basket: { id: 1 } });
      await t.lifecycle.prune({ ...EVERYTHING, type: Line });
      const family = await textOf(t.query.report({ entityType: Basket, entityId: 1, children: true }));
      expect(family).not.toContain('None has reached into this period');
      const parent = await t.lifecycle.hold({ entity: Basket, id: 1, children: true, reason });
      expect(await textOf(t.query.report({ entityType: Line, entityId: 1 }))).toContain(`Hold ${parent.id}`);
      const all = await t.lifecycle.hold({ reason });
      const tenant = await textOf(t.query.report({ tenantId: 'north' }));
      expect(tenant).toContain(`Hold ${all.id}`);
      expect(tenant).not.toMatch(new RegExp(`${reason}|Hold ${parent.id}\\b`));
    },
    baskets,
  ));

onDatabases(['postgres'], 'with a schema for each tenant', (name) => {
  test("a hold keeps the events of a child whose id another tenant's child has too", () =>
    withLifecycle(
      name,
      { schema: 'public' },
      async (t) => {
        for (const [at, schema] of ['north', 'south'].entries()) {
          await t.dataSource.query(`CREATE SCHEMA ${schema};
          CREATE TABLE ${schema}.basket (LIKE basket INCLUDING ALL);
          CREATE TABLE ${schema}.line (LIKE line INCLUDING ALL)`);
          await t.dataSource.transaction(async (manager) => {
            await manager.query(`SET LOCAL search_path = ${schema}`);
            await manager.insert(Basket, { id: at + 1 });
            await manager.insert(Line, { id: 1, basket: { id: at + 1 } });
          });
        }
        await t.query.count();
        await t.audit.record({ type: Line, id: 1 }, 'disputed', { tenantId: 'north' });
        await t.lifecycle.hold({ entity: Basket, id: 1, children: true, tenantId: 'north', reason });
        expect(await t.lifecycle.prune(EVERYTHING)).toMatchObject({ deleted: 2, held: 3 });
        expect(await t.query.count({ event: 'disputed' })).toBe(1);
      },
      baskets,
    ));

  test("a tenant's report does not name another's schema in a gap", () =>
    withDatabase(name, async (db) => {
      const schemaTenant = (schema: string) => /^t_(.+)/.exec(schema)?.[1];
      const audit = { ...proving().audit, schema: 'public', capture: 'database' as const, schemaTenant };
      await withLifecycle(db, audit, async (t) => {
        await t.dataSource.query(
          'CREATE SCHEMA t_south; CREATE TABLE t_south.member (LIKE member INCLUDING ALL)',
        );
        await t.dataSource.transaction(async (manager) => {
          await manager.query('SET LOCAL search_path = t_south');
          await manager.insert(Member, { id: 1, email: 'ann@example.com' });
        });
        await t.dataSource.query('ALTER TABLE t_south.member DISABLE TRIGGER USER');
      });
      await withLifecycle(db, audit, async (t) => {
        expect(await textOf(t.query.report({ tenantId: 'south' }))).toContain('t_south.member');
        expect(await textOf(t.query.report({ tenantId: 'north' }))).not.toContain('south');
      });
    }));
});
