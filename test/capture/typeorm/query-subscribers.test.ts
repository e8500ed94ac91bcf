import { AuditSubscriber, Audited } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { useApp } from '../../support/app.js';
import { DATABASES, onDatabases } from '../../support/databases.js';

@Entity()
@Audited()
class Meter {
  @PrimaryColumn() id: number;
  @Column({ default: 0 }) n: number;
}

// On MySQL, TypeORM 0.3 calls the subscriber from a callback of the driver, and an error there hangs the query.
const names = DATABASES.filter((name) => name !== 'mariadb' || process.env.AUDIT_TEST_TYPEORM !== '0.3');

onDatabases(names, 'a query subscriber whose error the transaction swallows', (name) => {
  const t = useApp(name, { entities: [Meter], audit: { capture: 'orm' } });
  const updateDespite = (hook: 'beforeQuery' | 'afterQuery') => {
    t.dataSource.subscribers.push({
      [hook]: ({ query }: { query: string }) => {
        if (query.startsWith('UPDATE')) throw new Error('subscriber');
      },
    });
    return t.dataSource
      .transaction((m) => expect(m.update(Meter, 1, { n: 1 })).rejects.toThrow('subscriber'))
      .finally(() => t.dataSource.subscribers.pop());
  };

  beforeAll(() => t.unrecorded('INSERT INTO meter (id) VALUES (1)'));
  afterEach(async () => {
    expect(await t.manager.find(Meter)).toEqual([{ id: 1, n: 0 }]);
    expect(await t.take()).toEqual([]);
  });

  test('finds the subscriber of the module registered', () =>
    expect(t.dataSource.subscribers).toEqual([expect.any(AuditSubscriber)]));

  test('cannot commit a change that has no entry', () =>
    expect(updateDespite('afterQuery')).rejects.toThrow('afterQuery subscriber'));

  test('commits if it kept the write from being sent', () => updateDespite('beforeQuery'));
});
