import fc from 'fast-check';
import { useApp } from '../support/app.js';
import { DATABASES } from '../support/databases.js';
import { Product, entities } from '../query/shop.js';

const KEYS = ['a', 'b', 'c'];
const step = fc.record({
  kind: fc.constantFrom('save', 'save', 'rename', 'rename', 'delete'),
  key: fc.constantFrom(...KEYS),
  other: fc.constantFrom(...KEYS),
  values: fc.record({ price: fc.nat(3), title: fc.constantFrom('x', 'y') }, { requiredKeys: [] }),
});

describe.each(DATABASES)('generated histories on %s', (name) => {
  const t = useApp(name, { entities });

  test('the snapshot at each entry is the row that the table held then, and nothing drifts', async () => {
    const { manager, query } = t;
    const past: [entryId: string, rows: Product[]][] = [];
    for (const { kind, key, other, values } of fc.sample(step, { seed: 5, numRuns: 80 })) {
      if (kind === 'save') await manager.save(Product, { sku: key, ...values });
      else if (kind === 'delete') await manager.delete(Product, key);
      else if (!(await manager.existsBy(Product, { sku: other })))
        await manager.update(Product, key, { sku: other, ...values });
      const newest = (await t.take()).at(-1);
      if (newest) past.push([newest.id, await manager.find(Product)]);
    }
    expect(past.length).toBeGreaterThan(25);
    for (const [entryId, rows] of past) {
      for (const key of KEYS) {
        const { exists, values, unknown, gaps } = await query.stateAt(Product, key, entryId);
        const held = rows.find(({ sku }) => sku === key);
        // With no row under the key, it may be the row that was given the key later.
        if (held) expect(values).toEqual({ ...held });
        else if (exists !== false) expect(rows.map((row) => ({ ...row }))).toContainEqual(values);
        expect([unknown, gaps]).toEqual([{}, []]);
      }
    }
    expect(await query.findDrift(Product)).toEqual([]);
  });
});
