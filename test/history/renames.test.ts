import { AuditLifecycleService } from 'nestjs-audit-chain';
import type { AuditedOptions } from 'nestjs-audit-chain';
import { EntitySchema } from 'typeorm';
import { startApp, withApp } from '../support/app.js';
import type { TestApp } from '../support/app.js';
import { DATABASES, createDatabase } from '../support/databases.js';
import type { DatabaseName } from '../support/databases.js';

const id = { type: 'int', primary: true } as const;
const Tag = new EntitySchema<any>({ name: 'Tag', columns: { id } });

function release(phone: string, column: string, tags: string, options: AuditedOptions = {}) {
  const Member = new EntitySchema<any>({
    name: 'Member',
    columns: { id, [phone]: { type: 'varchar', name: column } },
    relations: { [tags]: { type: 'many-to-many', target: 'Tag', joinTable: { name: 'member_tag' } } },
  });
  return { entities: [Member, Tag], audit: { entities: [{ entity: Member, ...options }] } };
}

/** Member 1 has changed its number, and member 2 is deleted, before `phoneNumber` and `tags` are renamed. */
async function afterRename(
  name: DatabaseName,
  column: string,
  options: AuditedOptions,
  check: (t: TestApp) => Promise<void>,
) {
  const db = await createDatabase(name);
  try {
    await withApp(db, release('phoneNumber', column, 'tags'), async ({ manager }) => {
      await manager.insert(Tag, { id: 7 });
      await manager.save(
        'Member',
        [1, 2].map((id) => ({ id, phoneNumber: `555-${id}`, tags: [{ id: 7 }] })),
      );
      await manager.update('Member', 1, { phoneNumber: '555-3' });
      await manager.delete('Member', 2);
    });
    await withApp(db, release('mobile', column, 'labels', { personal: ['mobile'], ...options }), check);
  } finally {
    await db.drop();
  }
}

describe.each(DATABASES)('a renamed property on %s', (name) => {
  test.each([
    ['its column', 'phone_number', {}],
    ['formerNames', 'tel', { mobile: ['phoneNumber'] }],
  ])('keeps its past by %s', (_, column, former) =>
    afterRename(name, column, { formerNames: { ...former, labels: ['tags'] } }, async (t) => {
      expect(await t.query.snapshot('Member', 1)).toEqual({ id: 1, mobile: '555-3', labels: [7] });
      expect(await t.query.findDrift('Member')).toEqual([]);
      const deletion = (await t.query.history('Member', 2)).find(({ event }) => event === 'deleted')!;
      await t.query.restore('Member', 2, { before: deletion });
      expect(await t.manager.findOneBy('Member', { id: 2 })).toEqual({ id: 2, mobile: '555-2' });
      await t.app.get(AuditLifecycleService).erase({ entity: 'Member', id: 1, reason: 'Asked' });
      expect(JSON.stringify(await t.query.history('Member', 1))).not.toContain('555-');
      expect((await t.chain.verifyChain()).valid).toBe(true);
    }),
  );
});

test('the links of a relation that may have been renamed are unknown, so restoring leaves them', () =>
  afterRename('sqlite', 'phone_number', {}, async (t) => {
    expect((await t.query.restore('Member', 1, new Date())).skipped).toEqual({ labels: 'not_recorded' });
    expect(await t.manager.query('SELECT * FROM member_tag')).toHaveLength(1);
  }));

test.each([
  [{ mobil: ['phone'] }, 'Did you mean "mobile"?'],
  [{ mobile: ['labels'] }, 'another field has that name too'],
  [{ mobile: 'phone' }, 'formerNames.mobile must be an array'],
])('formerNames: %j stops the start-up', (formerNames: any, message) =>
  expect(startApp('sqlite', release('mobile', 'tel', 'labels', { formerNames }))).rejects.toThrow(message),
);
