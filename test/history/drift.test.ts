import { setTimeout as sleep } from 'node:timers/promises';
import { AuditLifecycleService } from 'nestjs-audit-chain';
import { eventually, withApp } from '../support/app.js';
import { DATABASES, onDatabases } from '../support/databases.js';
import { Cat, Dog, Order, Pet, Product, Rating, Tag, entities, moment } from '../query/shop.js';

const none = { fields: [], expected: {}, actual: {} };
const rows = (count: number, row: (at: number) => string) =>
  Array.from({ length: count }, (_, at) => `(${row(at)})`).join();

describe.each(DATABASES)('drift and baseline on %s', (name) => {
  test('rows that raw SQL changed, added or removed are found, and no others', () =>
    withApp(name, { entities }, async ({ unrecorded, manager, query }) => {
      await manager.insert(
        Product,
        ['a', 'b', 'c', 'd', 'e', 'f'].map((sku) => ({ sku, price: 1 })),
      );
      await manager.update(Product, 'a', { sku: 'a2' });
      await manager.delete(Product, ['d', 'e']);
      expect(await query.findDrift(Product)).toEqual([]);
      await unrecorded("UPDATE products SET price = 2 WHERE sku IN ('a2', 'f')");
      await unrecorded("DELETE FROM products WHERE sku = 'c'");
      await unrecorded("INSERT INTO products (sku) VALUES ('d'), ('z')");
      await manager.update(Product, 'f', { title: 'later' });
      const changed = {
        entityType: 'Product',
        kind: 'changed',
        fields: ['price'],
        expected: { price: 1 },
        actual: { price: 2 },
      };
      expect(await query.findDrift(Product)).toEqual([
        { ...changed, entityId: 'a2' },
        { entityType: 'Product', entityId: 'd', kind: 'added', ...none },
        { ...changed, entityId: 'f' },
        { entityType: 'Product', entityId: 'z', kind: 'added', ...none },
        { entityType: 'Product', entityId: 'c', kind: 'removed', ...none },
      ]);
    }));

  test('links and large values are compared; hidden and erased fields raise no alarm and do not leak', () =>
    withApp(
      name,
      { entities, audit: { limits: { entryBytes: 2000 } } },
      async ({ unrecorded, manager, query, app, audit }) => {
        await manager.insert(Tag, [{ id: 1 }, { id: 2 }]);
        await manager.save(Order, [
          { email: 'e', data: { secret: 's' }, tags: [{ id: 1 }] },
          { data: ['x'.repeat(3000)] },
        ]);
        await manager.update(Order, 1, { views: 5 });
        await manager.softDelete(Order, 2);
        await audit.record({ type: Order, id: 77 }, 'drafted', { newValues: { total: 1 } });
        await app.get(AuditLifecycleService).erase({ entity: Order, id: 1, reason: 'asked' });
        expect(await query.findDrift(Order)).toEqual([]);
        await unrecorded(`UPDATE orders SET data = '{"secret":"other","n":1}', token = 'other'`);
        await unrecorded('INSERT INTO order_tags (order_id, tag_id) VALUES (1, 2)');
        const drifts = await query.findDrift(Order);
        expect(drifts).toMatchObject([
          { entityId: '1', fields: ['data', 'tags'], expected: { tags: [1] }, actual: { tags: [1, 2] } },
          { entityId: '2', fields: ['data'] },
        ]);
        expect(JSON.stringify(drifts)).not.toContain('other');
      },
    ));

  test('a subclass has its own drift, and its parent has all', () =>
    withApp(name, { entities }, async ({ unrecorded, manager, query }) => {
      await manager.save([manager.create(Dog, { name: 'Rex' }), manager.create(Dog, { name: 'Bo' })]);
      await manager.save(manager.create(Cat, { name: 'Tom' }));
      await unrecorded("DELETE FROM pets WHERE name = 'Bo'");
      await unrecorded("UPDATE pets SET name = 'x'");
      const found = async (type: typeof Pet) =>
        (await query.findDrift(type)).map((each) => `${each.entityType} ${each.kind}`);
      expect(await found(Cat)).toEqual(['Cat changed']);
      expect(await found(Pet)).toEqual(['Dog changed', 'Cat changed', 'Dog removed']);
    }));

  test('a baseline records each old row once, over many pages, and later drift is found among them', () =>
    withApp(name, { entities }, async ({ unrecorded, manager, query, chain }) => {
      await unrecorded(
        `INSERT INTO ratings (shop, n, stars) VALUES ${rows(1100, (at) => `'s${at % 3}', ${at}, 1`)}`,
      );
      await manager.update(Rating, { shop: 's0', n: 0 }, { stars: 2 });
      await manager.insert(Rating, { shop: 'new', n: 1, stars: 5 });
      expect(await query.findDrift(Rating)).toHaveLength(1099);
      expect(await query.baseline(Rating)).toEqual({ recorded: 1100 });
      expect(await query.baseline(Rating)).toEqual({ recorded: 0 });
      await unrecorded('UPDATE ratings SET stars = 3 WHERE n = 1000');
      await unrecorded('DELETE FROM ratings WHERE n = 998');
      expect(await query.findDrift(Rating)).toMatchObject([
        { entityId: '["s1",1000]', kind: 'changed' },
        { entityId: '["s2",998]', kind: 'removed' },
      ]);
      expect((await chain.verifyChain()).errors).toEqual([]);
    }));

  test('a baseline holds links, hides what entries hide, and can accept changed rows', () =>
    withApp(
      name,
      { entities, audit: { customLogger: (_, fields) => ({ ...fields, tenantId: 't' }) } },
      async ({ unrecorded, manager, query, entries }) => {
        await manager.insert(Tag, [{ id: 1 }, { id: 2 }]);
        await unrecorded("INSERT INTO orders (total, token) VALUES (4, 'hidden')");
        await unrecorded('INSERT INTO order_tags (order_id, tag_id) VALUES (1, 1)');
        const before = await moment();
        await query.baseline(Order);
        const [entry] = await entries();
        expect(entry).toMatchObject({
          kind: 'change',
          event: 'baseline',
          tenantId: 't',
          newValues: { total: 4, token: '***REDACTED***', tags: [1] },
        });
        expect(entry!.newValues).not.toHaveProperty('views');
        await manager.createQueryBuilder().relation(Order, 'tags').of(1).add(2);
        expect(await query.snapshot(Order, 1)).toMatchObject({ total: 4, tags: [1, 2] });
        expect(await query.stateAt(Order, 1, before)).toMatchObject({ exists: null });
        await unrecorded('UPDATE orders SET total = 5');
        expect(await query.baseline(Order, { all: true })).toEqual({ recorded: 1 });
        expect(await query.findDrift(Order)).toEqual([]);
      },
    ));

  test('beside live writes, only the real drift is reported, even in a row that keeps changing', () =>
    withApp(name, { entities }, async ({ unrecorded, manager, query, dataSource }) => {
      await manager.insert(
        Product,
        [0, 1, 2].map((at) => ({ sku: `p${at}` })),
      );
      await unrecorded("UPDATE products SET title = 'raw' WHERE sku = 'p0'");
      let writing = true;
      let scans = 0;
      const loop = async (write: (round: number) => Promise<unknown>) => {
        for (let round = 0; writing; round++) {
          await write(round);
          await new Promise(setImmediate);
        }
      };
      const writers = Promise.all([
        loop((round) => manager.update(Product, ['p0', 'p1'], { price: round % 2 })),
        loop((round) =>
          round % 2 ? manager.delete(Product, 'brief') : manager.insert(Product, { sku: 'brief' }),
        ),
        // A scan follows each change of a key with a query, and unchecked they could come faster than that.
        loop(async (round) => {
          await manager.update(Product, round % 2 ? 'q2' : 'p2', { sku: round % 2 ? 'p2' : 'q2' });
          while (writing && round >= 4 * scans) await sleep(5);
        }),
        loop((price) =>
          dataSource.transaction(async (own) => {
            await own.update(Product, 'p1', { price });
            await new Promise(setImmediate);
          }),
        ),
      ]);
      try {
        while (scans++ < 12) {
          expect(await query.findDrift(Product)).toMatchObject([{ entityId: 'p0', fields: ['title'] }]);
          await query.baseline(Product);
        }
      } finally {
        writing = false;
        await writers;
      }
    }));
});

onDatabases(['postgres', 'mariadb'], 'baseline', (name) => {
  test('waits for a row that a transaction has changed, without holding the others', () =>
    withApp(name, { entities }, async ({ unrecorded, query, dataSource }) => {
      await unrecorded("INSERT INTO products (sku) VALUES ('a'), ('b')");
      const runner = dataSource.createQueryRunner();
      await runner.startTransaction();
      await runner.manager.update(Product, 'b', { price: 2 });
      const baseline = query.baseline(Product);
      await eventually(async () => expect(await query.count({ event: 'baseline' })).toBe(1));
      await runner.manager.update(Product, 'a', { price: 1 });
      await runner.commitTransaction();
      await runner.release();
      expect(await baseline).toEqual({ recorded: 2 });
      expect(await query.snapshot(Product, 'b')).toEqual({ sku: 'b', price: 2, title: '' });
      expect(await query.findDrift(Product)).toEqual([]);
    }));
});
