import { AuditInputError, AuditLifecycleService } from 'nestjs-audit-chain';
import { useApp, withApp } from '../support/app.js';
import { DATABASES } from '../support/databases.js';
import { Account, Cat, Dog, Order, Pet, Product, Rating, Tag, entities, moment } from '../query/shop.js';

describe.each(DATABASES)('snapshot on %s', (name) => {
  const t = useApp(name, { entities, audit: { limits: { entryBytes: 2000 } } });
  beforeAll(() => t.manager.insert(Tag, [{ id: 1 }, { id: 2 }, { id: 10 }]));

  test('is the record at a time, and null before its creation and after its deletion', async () => {
    const before = await moment();
    await t.manager.insert(Product, { sku: 'a', price: 1, title: 'Axe' });
    const first = await moment();
    await t.manager.update(Product, 'a', { price: 2 });
    const second = await moment();
    await t.manager.delete(Product, 'a');
    const deleted = await moment();
    await t.manager.insert(Product, { sku: 'a', price: 9 });
    const points = [before, first, second.toISOString(), second.getTime(), deleted, undefined];
    expect(await Promise.all(points.map((at) => t.query.snapshot(Product, 'a', at)))).toEqual([
      null,
      { sku: 'a', price: 1, title: 'Axe' },
      { sku: 'a', price: 2, title: 'Axe' },
      { sku: 'a', price: 2, title: 'Axe' },
      null,
      { sku: 'a', price: 9, title: '' },
    ]);
    expect(await t.query.snapshot(Product, 'never', new Date())).toBeNull();
    expect(await t.query.snapshot(Order, 'not a number')).toBeNull();
    expect(await t.query.snapshot(Account, 'not a uuid')).toBeNull();
  });

  test('is the record just after or just before an entry, whatever events claim', async () => {
    await t.manager.insert(Rating, { shop: 'x', n: 1, stars: 3 });
    await t.audit.record({ type: Rating, id: ['x', 1] }, 'rated', { newValues: { stars: 99 } });
    await t.manager.update(Rating, { shop: 'x', n: 1 }, { stars: 4 });
    const [created, claim, updated] = await t.query.history(Rating, { shop: 'x', n: 1 });
    const stars = async (at: any) => (await t.query.snapshot(Rating, { shop: 'x', n: 1 }, at))?.stars;
    const points = [{ before: created }, created, claim, { before: updated!.id }, updated!.id];
    expect(await Promise.all(points.map(stars))).toEqual([undefined, 3, 3, 3, 4]);
    await expect(stars('999999')).rejects.toThrow('There is no entry 999999');
    for (const bad of [5, 'yesterday', new Date(NaN), null, {}])
      await expect(stars(bad)).rejects.toThrow(AuditInputError);
  });

  test('follows a row through changes of its key', async () => {
    await t.manager.insert(Product, { sku: 'k1', price: 1, title: 'Key' });
    const first = await moment();
    await t.manager.update(Product, 'k1', { sku: 'k2', price: 2 });
    await t.manager.update(Product, 'k2', { sku: 'k3' });
    expect(await t.query.snapshot(Product, 'k3')).toEqual({ sku: 'k3', price: 2, title: 'Key' });
    expect(await t.query.snapshot(Product, 'k3', first)).toEqual({ sku: 'k1', price: 1, title: 'Key' });
    expect(await t.query.snapshot(Product, 'k1')).toBeNull();
    await t.manager.insert(Product, { sku: 'k1', price: 7 });
    expect(await t.query.snapshot(Product, 'k1', first)).toMatchObject({ price: 1 });
    expect(await t.query.snapshot(Product, 'k1')).toEqual({ sku: 'k1', price: 7, title: '' });
  });

  test('has the links and the deletion date of the time', async () => {
    const { id } = await t.manager.save(Order, { tags: [{ id: 10 }, { id: 2 }] });
    const first = await moment();
    await t.manager.save(Order, { id, tags: [{ id: 1 }, { id: 2 }] });
    await t.manager.softDelete(Order, id);
    const second = await moment();
    await t.manager.delete(Order, id);
    expect(await t.query.snapshot(Order, id, first)).toMatchObject({ tags: [2, 10], gone: null });
    expect(await t.query.snapshot(Order, id, second)).toMatchObject({
      tags: [1, 2],
      gone: expect.any(String),
    });
    expect(await t.query.snapshot(Order, id)).toBeNull();
  });

  test('leaves out what is excluded, masked, too large or erased, and says so', async () => {
    const { id } = await t.manager.save(Order, { email: 'a@example.com', data: { apiKey: 'k' } });
    const first = (await t.query.snapshot(Order, id))!;
    expect(first.$unknown).toEqual({ views: 'excluded', token: 'masked', data: 'masked' });
    expect(Object.keys(first).sort()).toEqual([
      'email',
      'gone',
      'id',
      'status',
      'tags',
      'total',
      'touched',
      'version',
    ]);

    await t.manager.update(Order, id, { data: ['x'.repeat(3000)] });
    const lifecycle = t.app.get(AuditLifecycleService);
    await lifecycle.erase({ entity: Order, id, reason: 'asked' });
    expect((await t.query.stateAt(Order, id)).unknown).toMatchObject({ data: 'omitted', email: 'erased' });

    await lifecycle.erase({ entity: Order, id, allValues: true, reason: 'asked' });
    await t.manager.update(Order, id, { total: 5 });
    const { values, unknown } = await t.query.stateAt(Order, id);
    expect(values).toMatchObject({ id, total: 5 });
    expect(unknown).toMatchObject({ status: 'erased', email: 'erased' });
  });

  test('of a row from before auditing has what its entries show, and no more', async () => {
    await t.unrecorded("INSERT INTO products (sku, price, title) VALUES ('old', 1, 'Old')");
    const unknown = { price: 'before_trail', title: 'before_trail' };
    expect(await t.query.stateAt(Product, 'old')).toMatchObject({
      exists: null,
      values: { sku: 'old' },
      unknown,
    });
    const watched = await moment();
    await t.manager.update(Product, 'old', { price: 2 });
    expect(await t.query.stateAt(Product, 'old', '2001-01-01')).toMatchObject({ exists: null, unknown });
    expect(await t.query.snapshot(Product, 'old', watched)).toEqual({ sku: 'old', price: 1 });
    expect((await t.query.snapshot(Product, 'old'))!.$unknown).toEqual({ title: 'before_trail' });
    await t.manager.delete(Product, 'old');
    expect(await t.query.snapshot(Product, 'old', watched)).toEqual({ sku: 'old', price: 1, title: 'Old' });
  });

  test('names a field that changed unrecorded before its next entry', async () => {
    await t.manager.insert(Product, { sku: 'gap', price: 1 });
    const at = await moment();
    await t.unrecorded("UPDATE products SET price = 5 WHERE sku = 'gap'");
    await t.manager.update(Product, 'gap', { price: 6, title: 'x' });
    expect(await t.query.stateAt(Product, 'gap', at)).toMatchObject({
      values: { price: 1 },
      gaps: ['price'],
    });
  });

  test('finds a subclass by its parent, and not by its sibling', async () => {
    const { id } = await t.manager.save(t.manager.create(Dog, { name: 'Rex', tricks: 2 }));
    expect(await t.query.snapshot(Pet, id)).toMatchObject({ name: 'Rex', tricks: 2, species: 'Dog' });
    expect(await t.query.snapshot(Cat, id)).toBeNull();
  });

  test("tells one tenant nothing of another's record", async () => {
    await t.audit.run({ tenantId: 'a' }, () => t.manager.insert(Product, { sku: 'own', price: 1 }));
    const [entry] = await t.query.history(Product, 'own');
    expect(await t.query.snapshot(Product, 'own', undefined, { tenantId: 'a' })).toMatchObject({ price: 1 });
    for (const tenantId of ['b', 'a ', '', null]) {
      expect(await t.query.snapshot(Product, 'own', undefined, { tenantId })).toBeNull();
      await expect(t.query.snapshot(Product, 'own', entry, { tenantId })).rejects.toThrow(
        'There is no entry',
      );
    }
  });

  test('reads a history of several pages', async () => {
    await t.dataSource.transaction(async (manager) => {
      await manager.insert(Product, { sku: 'busy', title: 'Busy' });
      for (let price = 1; price <= 120; price++) await manager.update(Product, 'busy', { price });
      expect(await t.query.snapshot(Product, 'busy')).toEqual({ sku: 'busy', price: 120, title: 'Busy' });
    });
    const history = await t.query.history(Product, 'busy');
    expect(history.map(({ newValues }) => newValues!.price)).toEqual([...Array(121).keys()]);
    expect(await t.query.snapshot(Product, 'busy', history[60])).toMatchObject({ price: 60, title: 'Busy' });
  });

  test('says what has been pruned', () =>
    withApp(name, { entities }, async ({ manager, query, app }) => {
      await manager.insert(
        Product,
        ['p', 'q', 'r'].map((sku) => ({ sku, price: 1 })),
      );
      const early = await moment();
      await manager.update(Product, 'p', { price: 2 });
      await manager.delete(Product, 'q');
      const before = await moment();
      await manager.update(Product, 'p', { price: 3 });
      await app.get(AuditLifecycleService).prune({ before, includeChained: true });
      expect(await query.stateAt(Product, 'p')).toMatchObject({
        values: { price: 3 },
        unknown: { title: 'pruned' },
      });
      for (const sku of ['p', 'q']) {
        expect(await query.stateAt(Product, sku, early)).toMatchObject({
          exists: null,
          unknown: { price: 'pruned' },
        });
      }
      expect(await query.snapshot(Product, 'q')).toBeNull();
      expect(await query.findDrift(Product)).toMatchObject([{ entityId: 'r', kind: 'untracked' }]);
      expect(await query.baseline(Product)).toEqual({ recorded: 2 });
      expect(await query.findDrift(Product)).toEqual([]);
    }));
});

test('a snapshot is right although a custom logger renames the events', () =>
  withApp(
    'sqlite',
    { entities, audit: { customLogger: (_, fields) => ({ ...fields, event: `shop.${fields.event}` }) } },
    async ({ manager, query }) => {
      await manager.insert(Tag, [{ id: 1 }, { id: 2 }]);
      const { id } = await manager.save(Order, { total: 1, tags: [{ id: 1 }] });
      await manager.save(Order, { id, total: 2, tags: [{ id: 2 }] });
      expect(await query.snapshot(Order, id)).toMatchObject({ status: 'new', total: 2, tags: [2] });
      await manager.delete(Order, id);
      expect(await query.snapshot(Order, id)).toBeNull();
    },
  ));
