import { AuditInputError, AuditLifecycleService } from 'nestjs-audit-chain';
import { EntitySchema } from 'typeorm';
import type { ColumnType, ValueTransformer } from 'typeorm';
import { useApp } from '../support/app.js';
import { DATABASES } from '../support/databases.js';

class Id {
  constructor(readonly value: number) {}
}

const keyed = (name: string, type: ColumnType, transformer: ValueTransformer) =>
  new EntitySchema<any>({
    name,
    columns: { id: { type, primary: true, transformer }, label: { type: String } },
  });

const Prefixed = keyed('Prefixed', 'int', { to: (id) => Number(id.slice(4)), from: (n) => `usr_${n}` });
const Wrapped = keyed('Wrapped', 'int', { to: (id) => id.value, from: (n) => new Id(n) });
const Lowered = keyed('Lowered', String, { to: (id) => id.toLowerCase(), from: (id) => id });
const reverse = (text: string) => [...text].reverse().join('');
const Reversed = keyed('Reversed', String, { to: reverse, from: reverse });

describe.each(DATABASES)('a key with a transformer, on %s', (name) => {
  const t = useApp(name, { entities: [Prefixed, Wrapped, Lowered, Reversed], audit: { auditAll: true } });

  test.each([
    ['Prefixed', Prefixed, 'usr_42', '42'],
    ['Wrapped', Wrapped, new Id(42), '42'],
    ['Lowered', Lowered, 'Ada', 'ada'],
    ['Reversed', Reversed, 'ab', 'ba'],
  ])("%s is found by the entity's id and by the entry's", async (type, schema, id, entityId) => {
    await t.manager.insert(schema, { id, label: 'x' });
    const [entry] = await t.query.history(schema, id);
    expect(entry).toMatchObject({ entityType: type, entityId });
    expect((await t.query.history(type, entityId)).map(({ id }) => id)).toEqual([entry.id]);
    expect(await t.query.count({ entityType: type, entityId })).toBe(1);
    expect(await t.query.snapshot(type, entityId)).toMatchObject({ label: 'x' });
    expect(await t.chain.verifyChain({ type, id: entityId })).toMatchObject({ valid: true, checked: 1 });
    const erasure = { entity: type, id: entityId, allValues: true, reason: 'asked', dryRun: true };
    expect(await t.app.get(AuditLifecycleService).erase(erasure)).toMatchObject({ erased: 1 });
  });

  test('a form that can only be one of the two is taken beside a class and beside a name', async () => {
    await t.manager.insert(Prefixed, { id: 'usr_7', label: 'x' });
    for (const type of [Prefixed, 'Prefixed']) {
      for (const id of ['usr_7', '7', 7]) expect(await t.query.history(type, id)).toHaveLength(1);
    }
  });

  test('an id that the transformer throws on is refused as input', () =>
    expect(t.query.history(Prefixed, true)).rejects.toThrow(AuditInputError));
});
