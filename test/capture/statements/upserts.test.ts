import { Audited } from 'nestjs-audit-chain';
import {
  Column,
  Entity,
  InsertQueryBuilder,
  ManyToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
} from 'typeorm';
import { brief, useApp } from '../../support/app.js';
import { DATABASES, onDatabases } from '../../support/databases.js';

@Entity()
@Audited()
class Member {
  @PrimaryColumn() id: number;
  @Column() email: string;
  @Column({ default: 0 }) n: number;
}

@Entity()
@Audited()
class Badge {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Member, { onUpdate: 'CASCADE' }) member: Member;
}

onDatabases(DATABASES, 'an upsert on a unique index that only a migration knows', (name) => {
  const t = useApp(name, { entities: [Member, Badge] });
  const insert = (values: object) => t.manager.createQueryBuilder().insert().into(Member).values(values);

  beforeEach(async () => {
    await t.manager.query('DELETE FROM badge');
    await t.manager.query('DELETE FROM member');
    await t.manager.insert(Member, { id: 1, email: 'ann' });
    await t.manager.insert(Badge, { id: 1, member: { id: 1 } });
    await t.take();
  });
  afterEach(() => t.manager.query(`DROP INDEX by_email${name === 'mariadb' ? ' ON member' : ''}`));

  test('records the row that it overwrites', async () => {
    await t.manager.query('CREATE UNIQUE INDEX by_email ON member (email)');
    await insert({ id: () => '1 + 1', email: 'ann', n: 1 })
      .orUpdate(['n'], ['email'])
      .updateEntity(false)
      .execute();
    await insert({ id: 2, email: 'ann', n: 2 }).orUpdate(['n'], ['email']).execute();
    expect((await t.take()).map(brief)).toEqual([
      ['updated', 'Member', '1', { n: 0 }, { n: 1 }],
      ['updated', 'Member', '1', { n: 1 }, { n: 2 }],
    ]);
  });

  test('follows a key that it changes', async () => {
    await t.manager.query('CREATE UNIQUE INDEX by_email ON member (email)');
    await t.manager.upsert(Member, { id: 2, email: 'ann' }, ['email']);
    expect((await t.take()).map(brief)).toEqual([
      ['updated', 'Member', '2', { id: 1 }, { id: 2 }],
      ['updated', 'Badge', '1', { member: 1 }, { member: 2 }],
    ]);
  });

  test('finds a row that only the index takes for the same', async () => {
    const part = { sqlite: 'email COLLATE NOCASE', postgres: 'email', mariadb: 'email(3)' }[name];
    const email = { sqlite: 'ANN', postgres: 'ann', mariadb: 'anna' }[name];
    await t.manager.query(`CREATE UNIQUE INDEX by_email ON member (${part})`);
    await insert({ id: 2, email, n: 1 }).orUpdate(['n'], ['email']).execute();
    expect((await t.take()).map(brief)).toEqual([['updated', 'Member', '1', { n: 0 }, { n: 1 }]]);
  });
});

// TypeORM 1 has no onConflict().
onDatabases(
  'onConflict' in InsertQueryBuilder.prototype ? ['sqlite', 'postgres'] : [],
  'onConflict()',
  (name) => {
    const t = useApp(name, { entities: [Member, Badge] });
    const insert = async (values: object, clause: string) => {
      const builder = t.manager.createQueryBuilder().insert().into(Member).values(values);
      await (builder as unknown as { onConflict(sql: string): typeof builder }).onConflict(clause).execute();
      return (await t.take()).map(brief);
    };

    beforeAll(() => t.manager.query('CREATE UNIQUE INDEX by_email ON member (email) WHERE n >= 0'));
    beforeEach(async () => {
      await t.manager.query('DELETE FROM badge');
      await t.manager.query('DELETE FROM member');
      await t.manager.insert(Member, { id: 1, email: 'ann' });
      await t.take();
    });

    test.each([
      '("id") DO UPDATE SET "n" = member.n + 5',
      '(id) do update\n set n = 5\nwhere(member.n = 0)',
      "(id) DO UPDATE SET n = (SELECT 5 WHERE ') WHERE ' <> '') -- where",
      '(email) WHERE n >= 0 DO UPDATE SET (n, email) = (5, excluded.email) WHERE member.id = 1',
    ])('%j is an update', async (clause) => {
      expect(await insert({ id: 1, email: 'ann' }, clause)).toEqual([
        ['updated', 'Member', '1', { n: 0 }, { n: 5 }],
      ]);
    });

    test.each(['(id) DO NOTHING', '(id) DO UPDATE SET n = 5 WHERE member.n > 0'])(
      '%j records the new row alone',
      async (clause) => {
        const rows = [
          { id: 1, email: 'ann' },
          { id: 2, email: 'bob' },
        ];
        expect(await insert(rows, clause)).toEqual([
          ['created', 'Member', '2', null, { id: 2, email: 'bob', n: 0 }],
        ]);
      },
    );

    test('a key that it sets is followed', async () => {
      await t.manager.query('INSERT INTO badge VALUES (1, 1)');
      expect(
        await insert({ id: 2, email: 'ann' }, '(email) WHERE n >= 0 DO UPDATE SET n = 0, ID = excluded.id'),
      ).toEqual([
        ['updated', 'Member', '2', { id: 1 }, { id: 2 }],
        ['updated', 'Badge', '1', { member: 1 }, { member: 2 }],
      ]);
    });
  },
);

@Entity()
@Audited()
class Club {
  @PrimaryGeneratedColumn() id: number;
  @Column({ unique: true }) name: string;
}

@Entity()
@Audited()
class Seat {
  @PrimaryColumn() clubId: number;
  @PrimaryColumn() place: number;
  @ManyToOne(() => Club, { onUpdate: 'CASCADE' }) club: Club;
}

onDatabases(DATABASES, 'an upsert that overwrites an id with the next one', (name) => {
  const t = useApp(name, { entities: [Club, Seat] });

  test('is one update, and is followed to the children', async () => {
    await t.manager.insert(Club, { name: 'chess' });
    await t.manager.insert(Seat, { clubId: 1, place: 7 });
    await t.take();
    // One row with an id makes TypeORM overwrite the ids of all. PostgreSQL is not even sent it.
    const rows =
      name === 'postgres' ? [{ id: 1, name: 'chess' }] : [{ name: 'chess' }, { id: 9, name: 'go' }];
    await t.manager.upsert(Club, rows, ['name']);
    const { id } = await t.manager.findOneByOrFail(Club, { name: 'chess' });
    expect((await t.take()).map(brief)).toEqual([
      ['updated', 'Club', String(id), { id: 1 }, { id }],
      ['updated', 'Seat', `[${id},7]`, { clubId: 1 }, { clubId: id }],
      ...(name === 'postgres' ? [] : [['created', 'Club', '9', null, { id: 9, name: 'go' }]]),
    ]);
  });
});
