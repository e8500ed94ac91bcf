import { ChildEntity, Column, Entity, PrimaryColumn, TableInheritance } from 'typeorm';
import { Audited, type AuditPoint, type Snapshot } from '../../lib/index.js';
import { useApp } from '../support/app.js';
import { DATABASES, onDatabases } from '../support/databases.js';

@Entity('items')
@Audited()
class Item {
  @PrimaryColumn('int') id!: number;
  @Column('int', { default: 0 }) stock!: number;
}

@Entity('pets')
@Audited()
@TableInheritance({ column: { type: 'varchar', name: 'kind' } })
class Pet {
  @PrimaryColumn('int') id!: number;
}

@ChildEntity()
class Dog extends Pet {}

@Entity('plain')
class Plain {
  @PrimaryColumn('int') id!: number;
}

onDatabases(DATABASES, 'all records', (name) => {
  const t = useApp(name, { entities: [Item, Pet, Dog, Plain] });
  const asOf = async (type: typeof Item | typeof Pet | string, at: AuditPoint, tenantId?: string) => {
    const found: Snapshot[] = [];
    for await (const snapshot of t.query.asOf(type, at, { tenantId })) found.push(snapshot);
    return found.sort((a, b) => Number(a.id) - Number(b.id));
  };

  it('gives each record once, as it was at every entry', async () => {
    const points: [string, Item[]][] = [];
    for (const write of [
      () =>
        t.manager.insert(
          Item,
          Array.from({ length: 230 }, (_, id) => ({ id: id + 1 })),
        ),
      () => t.manager.update(Item, 2, { stock: 5 }),
      () => t.manager.delete(Item, 3),
      () => t.manager.update(Item, 4, { id: 400 }),
      () =>
        t.audit.run({ tenantId: 'north' }, () => t.manager.insert(Item, [{ id: 3, stock: 9 }, { id: 4 }])),
      () => t.audit.record({ type: Item, id: 999 }, 'noted'),
    ]) {
      await write();
      points.push([
        (await t.query.find({ limit: 1 })).items[0]!.id,
        await t.manager.find(Item, { order: { id: 'ASC' } }),
      ]);
    }
    for (const [id, rows] of points) expect(await asOf(Item, id)).toEqual(rows);
    expect(await asOf(Item, '2001-01-01')).toEqual([]);
    expect(await asOf(Item, '2999-01-01', 'north')).toEqual([
      { id: 3, stock: 9 },
      { id: 4, stock: 0 },
    ]);
  });

  it('takes in subclasses, and only those', async () => {
    await t.manager.insert(Pet, { id: 1 });
    await t.manager.insert(Dog, { id: 2 });
    expect((await asOf(Pet, '2999-01-01')).map(({ id }) => id)).toEqual([1, 2]);
    expect((await asOf(Dog, '2999-01-01')).map(({ id }) => id)).toEqual([2]);
  });

  it('finds the drift of all entities, and takes their baseline', async () => {
    await t.audit.withoutAudit(async () => {
      await t.manager.update(Item, 1, { stock: 7 });
      await t.manager.insert(Dog, { id: 3 });
      await t.manager.insert(Plain, { id: 1 });
    });
    const progress: number[][] = [];
    const drifts = await t.query.findDrift(undefined, { onProgress: (...told) => progress.push(told) });
    expect(drifts.map(({ entityType, entityId, kind }) => [entityType, entityId, kind]).sort()).toEqual([
      ['Dog', '3', 'added'],
      ['Item', '1', 'changed'],
    ]);
    expect([progress[0], progress.at(-1)]).toEqual([
      [0, 234],
      [234, 234],
    ]);
    expect(await t.query.baseline()).toEqual({ recorded: 1 });
    expect(await t.query.baseline(undefined, { all: true })).toEqual({ recorded: 234 });
    expect(await t.query.findDrift()).toEqual([]);
  });

  it('hints at the type that a near miss means', async () => {
    await expect(t.query.findDrift('Itme')).rejects.toThrow('Did you mean "Item"?');
    await expect(asOf('item', new Date())).rejects.toThrow('Did you mean "Item"?');
    expect(await t.query.history('ITEM', 1)).toEqual([]);
    expect(t.logs).toContainEqual(expect.stringMatching(/^warn: .*"ITEM". Did you mean "Item"/));
  });
});
