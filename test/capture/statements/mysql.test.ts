import { Audited } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn, PrimaryGeneratedColumn } from 'typeorm';
import type { EntityManager } from 'typeorm';
import { useApp } from '../../support/app.js';
import { onDatabases } from '../../support/databases.js';

@Entity()
@Audited()
class Person {
  @PrimaryGeneratedColumn() id: number;
  @Column({ unique: true }) email: string;
  @Column({ default: 0 }) n: number;
  @Column('longtext', { nullable: true }) story: string | null;
}

@Entity()
@Audited()
class Tag {
  @PrimaryColumn() id: number;
}

onDatabases(['mariadb'], 'the limits of MySQL', (name) => {
  const t = useApp(name, { entities: [Person, Tag] });
  beforeEach(async () => {
    await t.manager.query('DELETE FROM person');
    await t.take();
  });

  async function sent(work: (m: EntityManager) => Promise<unknown>): Promise<string> {
    const runner = t.dataSource.createQueryRunner();
    const handle = await runner.connect();
    const { query } = handle;
    const texts: string[] = [];
    handle.query = function (first: any, ...rest: unknown[]) {
      texts.push((first.sql ?? first).replaceAll('\n', ' '));
      return query.call(this, first, ...rest);
    };
    await work(runner.manager).finally(() => (delete handle.query, runner.release()));
    return texts.filter((text) => text.includes('`person`')).join('\n');
  }

  // MariaDB takes these three shapes, and MySQL 8 does not.
  test('an upsert does not assign the counter', async () => {
    const rows = [1, 2].map((n) => ({ email: 'a', n }));
    const [, assignments] = /ON DUPLICATE KEY UPDATE(.*)/.exec(
      await sent((m) => m.upsert(Person, rows, ['email'])),
    )!;
    expect(assignments).not.toContain('`id` = ');
  });

  test('an insert takes no lock that needs the right to update', async () => {
    expect(await sent((m) => m.insert(Person, { email: 'a' }))).toMatch(/^(?!.*FOR UPDATE)INSERT/s);
  });

  test('an ordered update does not sort large values', async () => {
    await t.manager.insert(Person, { email: 'a', story: 'long' });
    const texts = await sent((m) =>
      m.createQueryBuilder().update(Person).set({ story: 'short' }).orderBy('n').limit(1).execute(),
    );
    expect(texts).not.toMatch(/^SELECT.*`story`.*ORDER BY/m);
    expect((await t.take()).at(-1)).toMatchObject({
      oldValues: { story: 'long' },
      newValues: { story: 'short' },
    });
  });

  test('an upsert may overwrite rows that are larger together than a packet', async () => {
    const [{ size }] = await t.manager.query('SELECT @@max_allowed_packet DIV 15 AS size');
    const emails = [...'abcdefghijklmnop'];
    for (const email of emails)
      await t.unrecorded(
        `INSERT INTO person (email, story) VALUES ('${email}', REPEAT('x', ${Number(size)}))`,
      );
    await t.manager.upsert(
      Person,
      emails.map((email) => ({ email, n: 1 })),
      ['email'],
    );
    expect((await t.take()).map(({ newValues }) => newValues)).toEqual(emails.map(() => ({ n: 1 })));
  });

  test('under snapshot isolation, an insert still ignores a row that has just been committed', async () => {
    const runner = t.dataSource.createQueryRunner();
    const subscriber = {
      beforeQuery: ({ query }: { query: string }) =>
        /^INSERT\s+IGNORE/.test(query) ? t.unrecorded('REPLACE INTO tag VALUES (1)') : undefined,
    };
    await runner.query('SET innodb_snapshot_isolation = ON');
    t.dataSource.subscribers.push(subscriber);
    try {
      await runner.manager
        .createQueryBuilder()
        .insert()
        .into(Tag)
        .values([{ id: 1 }, { id: 2 }])
        .orIgnore()
        .execute();
      expect(Number((await runner.query('SELECT @@innodb_snapshot_isolation AS is_on'))[0].is_on)).toBe(1);
    } finally {
      t.dataSource.subscribers.pop();
      await runner.query('SET innodb_snapshot_isolation = DEFAULT').finally(() => runner.release());
    }
    expect((await t.take()).map(({ entityId }) => entityId)).toEqual(['2']);
  });
});
