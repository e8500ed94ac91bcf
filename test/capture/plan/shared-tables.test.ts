import { AuditMask, Audited, REDACTED } from 'nestjs-audit-chain';
import { ChildEntity, Column, Entity, PrimaryColumn, TableInheritance } from 'typeorm';
import { brief, startApp, withApp } from '../../support/app.js';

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
    await t.manager.query("INSERT INTO account VALUES (1, 'Admin')");
    await t.manager.update(Account, 1, { kind: 'Guest' });
    await t.manager.delete(Account, 1);
    expect((await t.take()).map(brief)).toEqual([
      ['updated', 'Admin', '1', { kind: 'Admin' }, { kind: 'Guest' }],
    ]);
  }));
