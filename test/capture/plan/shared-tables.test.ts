import {
  AuditLifecycleService,
  AuditMask,
  Audited,
  ERASED,
  PersonalData,
  REDACTED,
} from 'nestjs-audit-chain';
import { ChildEntity, Column, Entity, PrimaryColumn, TableInheritance } from 'typeorm';
import { brief, startApp, withApp } from '../../support/app.js';
import { createDatabase, withConnection } from '../../support/databases.js';

@Entity('person')
@Audited()
class Employee {
  @PrimaryColumn() id: number;
  @Column() @AuditMask() iban: string;
  @Column({ default: 0 }) pay: number;
}

@Entity('person', { synchronize: false })
@Audited()
class Payee {
  @PrimaryColumn() id: number;
  @Column() iban: string;
}

describe('two entities on one table', () => {
  const entities = [Employee, Payee];

  test('cannot both be audited', () =>
    expect(startApp('sqlite', { entities })).rejects.toThrow(/both audited, and share the table "person"/));

  test('give entries of the audited one, whichever writes', () =>
    withApp('sqlite', { entities, audit: { excludeEntities: ['Payee'] } }, async (t) => {
      await t.manager.insert(Payee, { id: 1, iban: 'DE02' });
      await t.manager.update(Employee, 1, { pay: 2 });
      expect((await t.take()).map(brief)).toEqual([
        ['created', 'Employee', '1', null, { id: 1, iban: REDACTED, pay: 0 }],
        ['updated', 'Employee', '1', { pay: 0 }, { pay: 2 }],
      ]);
      expect(await t.query.findDrift(Employee)).toEqual([]);
    }));
});

@Entity('party', { synchronize: false })
@Audited()
class Buyer {
  @PrimaryColumn() id: number;
  @Column({ name: 'credit' }) score: number;
}

@Entity('party', { synchronize: false })
class Seller {
  @PrimaryColumn() id: number;
  @Column({ name: 'rating' }) score: number;
  @Column() @AuditMask() iban: string;
  @Column() @PersonalData() shop: string;
}

test("a sibling's own columns are recorded with its marks, restored and erased", () =>
  withApp('sqlite', { entities: [Buyer, Seller] }, async (t) => {
    await t.manager.query(
      'CREATE TABLE party (id int PRIMARY KEY, credit int, rating int, iban text, shop text)',
    );
    await t.manager.insert(Seller, { id: 1, score: 1, iban: 'DE02', shop: 'Ann' });
    await t.manager.update(Seller, 1, { score: 5 });
    const entries = await t.take();
    expect(entries.map(brief)).toEqual([
      ['created', 'Buyer', '1', null, { id: 1, score: null, 'Seller.score': 1, iban: REDACTED, shop: 'Ann' }],
      ['updated', 'Buyer', '1', { 'Seller.score': 1 }, { 'Seller.score': 5 }],
    ]);
    await t.manager.update(Buyer, 1, { score: 9 });
    await t.query.restore(Buyer, 1, entries[0]!);
    expect(await t.manager.query('SELECT credit, rating FROM party')).toEqual([{ credit: null, rating: 1 }]);
    await t.app.get(AuditLifecycleService).erase({ entity: Seller, id: 1, reason: 'Asked' });
    expect((await t.entries())[0]!.newValues!.shop).toBe(ERASED);
  }));

test('a column of a sibling that the table lacks stops no write', async () => {
  const db = await createDatabase('sqlite');
  await withConnection(db.options, (plain) =>
    plain.query('CREATE TABLE party (id int PRIMARY KEY, credit int)'),
  );
  await withApp(db, { entities: [Buyer, Seller] }, async (t) => {
    await t.manager.insert(Buyer, { id: 1, score: 1 });
    await t.manager.update(Buyer, 1, { score: 2 });
    expect((await t.take()).map(({ newValues }) => newValues!.score)).toEqual([1, 2]);
  });
  await db.drop();
});

@Entity()
@TableInheritance({ column: { name: 'kind', type: 'varchar' } })
class Account {
  @PrimaryColumn() id: number;
  @Column() kind: string;
}

@ChildEntity()
@Audited()
class Admin extends Account {}

@ChildEntity()
class Guest extends Account {}

test('a row that leaves an audited subclass for one that is not gets a last entry', () =>
  withApp('sqlite', { entities: [Account, Admin, Guest] }, async (t) => {
    await t.unrecorded("INSERT INTO account VALUES (1, 'Admin')");
    await t.manager.update(Account, 1, { kind: 'Guest' });
    await t.manager.delete(Account, 1);
    expect((await t.take()).map(brief)).toEqual([
      ['updated', 'Admin', '1', { kind: 'Admin' }, { kind: 'Guest' }],
    ]);
  }));
