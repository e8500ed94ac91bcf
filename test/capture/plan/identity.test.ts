import { AuditLifecycleService, Audited } from 'nestjs-audit-chain';
import type { AuditedOptions } from 'nestjs-audit-chain';
import { Column, Entity, EntitySchema, PrimaryColumn } from 'typeorm';
import { withApp } from '../../support/app.js';
import { createDatabase, onDatabases } from '../../support/databases.js';

function category(table: string, options?: AuditedOptions) {
  @Entity(table)
  class Category {
    @PrimaryColumn() id: number;
    @Column() label: string;
  }
  if (options) Audited({ personal: ['label'], ...options })(Category);
  return Category;
}

describe('two classes of one name', () => {
  const erasure = { id: 1, reason: 'Asked' };

  test('have separate histories, and the name alone destroys nothing', () => {
    const [Shop, Blog] = [category('shop', {}), category('blog', {})];
    return withApp('sqlite', { entities: [Shop, Blog] }, async (t) => {
      const lifecycle = t.app.get(AuditLifecycleService);
      await t.manager.insert(Shop, { id: 1, label: 'Shoes' });
      await t.manager.insert(Blog, { id: 1, label: 'Opinion' });
      expect(t.logs).toContainEqual(expect.stringMatching(/^warn: .*are all called Category/));
      expect(await t.query.history(Shop, 1)).toMatchObject([{ entityType: 'Category@shop' }]);
      expect(await t.query.count({ entityType: 'Category' })).toBe(2);
      expect(await t.query.restore(Blog, 1, new Date())).toMatchObject({ action: 'unchanged' });
      for (const call of [
        () => t.query.restore('Category', 1, new Date()),
        () => lifecycle.erase({ entity: 'Category', ...erasure }),
        () => lifecycle.prune({ type: 'Category', before: new Date() }),
      ]) {
        await expect(call()).rejects.toThrow('"Category" could mean Category@shop or Category@blog');
      }
      await lifecycle.anonymize(Blog, 1);
      expect(await t.query.snapshot(Shop, 1)).toEqual({ id: 1, label: 'Shoes' });
    });
  });

  test('leave the name to the one that is audited', () => {
    const [Shop, Blog] = [category('shop'), category('blog', {})];
    return withApp('sqlite', { entities: [Shop, Blog] }, async (t) => {
      await t.manager.insert(Blog, { id: 1, label: 'Opinion' });
      await t.audit.record({ type: Shop, id: 1 }, 'viewed');
      expect((await t.take()).map(({ entityType }) => entityType)).toEqual(['Category', 'Category@shop']);
      expect(await t.query.findDrift(Blog)).toEqual([]);
    });
  });

  test('that are given one name keep it, and are neither restored nor erased by class', () => {
    const [Shop, Blog] = [category('shop', { name: 'Topic' }), category('blog', { name: 'Topic' })];
    return withApp('sqlite', { entities: [Shop, Blog] }, async (t) => {
      const lifecycle = t.app.get(AuditLifecycleService);
      await t.manager.insert(Blog, { id: 1, label: 'Opinion' });
      await expect(t.query.restore('Topic', 1, new Date())).rejects.toThrow('have one history');
      await expect(lifecycle.anonymize('Topic', 1)).rejects.toThrow('have one history');
      await expect(lifecycle.erase({ entity: Shop, ...erasure })).rejects.toThrow('have one history');
      expect(await lifecycle.erase({ entity: 'Topic', ...erasure })).toMatchObject({ erased: 1 });
    });
  });

  test('do not pass over older entries under the bare name when erasing', async () => {
    const [Shop, Blog] = [category('shop', {}), category('blog', {})];
    const db = await createDatabase('sqlite');
    await withApp(db, { entities: [Shop] }, (t) => t.manager.insert(Shop, { id: 1, label: 'Shoes' }));
    await withApp(db, { entities: [Shop, Blog] }, (t) =>
      expect(t.app.get(AuditLifecycleService).erase({ entity: Shop, ...erasure })).rejects.toThrow(
        'may be of any entity of that name',
      ),
    );
    await db.drop();
  });
});

test('a name that looks minified is reported, unless the entity is given one', () => {
  const entities = [category('ticket', {}), category('named', { name: 'Named' }), category('tags', {})];
  entities.forEach((entity, at) => Object.defineProperty(entity, 'name', { value: ['e', 'f', 'Tag'][at] }));
  return withApp('sqlite', { entities }, async ({ logs }) =>
    expect(logs.filter((line) => line.includes('looks minified'))).toEqual([
      expect.stringContaining('"ticket"'),
    ]),
  );
});

onDatabases(['sqlite', 'postgres'], 'a key that is no scalar', (name) => {
  const json = [{ team: 1, at: 2 }, { team: 2 }, [1, 2], '1,2', 1, '1'];
  const lists = [['a', 'b'], ['a,b'], ['[c']];
  const cases: [object, unknown[]][] =
    name === 'sqlite'
      ? [[{ type: 'simple-json' }, json]]
      : [
          [{ type: 'jsonb' }, json],
          [{ type: 'text', array: true }, lists],
        ];

  test.each(cases)('has an entityId of its own: %j', (column, keys) => {
    const columns = { scope: { ...column, primary: true } as any, note: { type: 'text' as const } };
    const Setting = new EntitySchema<any>({ name: 'Setting', columns });
    return withApp(name, { entities: [Setting], audit: { auditAll: true } }, async (t) => {
      for (const scope of keys) await t.manager.insert(Setting, { scope, note: 'a' });
      const entries = await t.take();
      expect(new Set(entries.map(({ entityId }) => entityId)).size).toBe(keys.length);
      expect(await t.query.findDrift(Setting)).toEqual([]);
      await t.manager.clear(Setting);
      for (const [at, entry] of entries.entries()) {
        expect((await t.query.history(Setting, { scope: keys[at] }))[0]!.id).toBe(entry.id);
        await t.query.restore(Setting, entry.entityId, entry);
      }
      expect(await t.query.history(Setting, keys[0])).toHaveLength(3);
      const scopes = (await t.manager.find(Setting)).map(({ scope }) => scope);
      expect(scopes).toEqual(expect.arrayContaining(keys.slice(0, 4)));
    });
  });
});

onDatabases(['postgres'], 'keys that differ by microseconds', (name) =>
  test('are not restored, since either row could be meant', () => {
    const columns = { at: { type: 'timestamptz', primary: true }, note: { type: 'text' } } as const;
    const Reading = new EntitySchema<any>({ name: 'Reading', columns });
    return withApp(name, { entities: [Reading], audit: { auditAll: true } }, async (t) => {
      const rows = [1, 2].map((n) => ({ at: () => `'2020-01-01 00:00:00.00000${n}Z'`, note: `${n}` }));
      await t.manager.createQueryBuilder().insert().into(Reading).values(rows).updateEntity(false).execute();
      const [first] = await t.take();
      await expect(t.query.restore(Reading, first!.entityId, first!)).rejects.toThrow('Several rows');
    });
  }),
);
