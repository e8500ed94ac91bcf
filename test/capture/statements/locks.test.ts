import { Audited } from 'nestjs-audit-chain';
import {
  Column,
  Entity,
  Index,
  JoinTable,
  LessThan,
  ManyToMany,
  ManyToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
} from 'typeorm';
import type { EntityManager } from 'typeorm';
import { eventually, useApp } from '../../support/app.js';
import { onDatabases } from '../../support/databases.js';

@Entity()
@Audited()
class Tag {
  @PrimaryColumn() id: number;
}

@Entity()
@Audited()
class Post {
  @PrimaryColumn() id: number;
  @Column({ default: 0 }) n: number;
  @ManyToMany(() => Tag) @JoinTable() tags: Tag[];
}

@Entity()
@Audited()
class Comment {
  @PrimaryGeneratedColumn() id: number;
  @Column({ default: 0 }) n: number;
  @Index() @Column() postId: number;
  @ManyToOne(() => Post, { onDelete: 'CASCADE' }) post: Post;
}

const tagsOf = (m: EntityManager, id: number) => m.createQueryBuilder().relation(Post, 'tags').of(id);

// On tables this small, a database would rather scan than look rows up, and a scan waits for every locked row.
const WRITES: Record<string, (m: EntityManager, id: number) => Promise<unknown>> = {
  'insert with given keys': (m, id) =>
    m.insert(
      Tag,
      [1, 2, 3].map((n) => ({ id: 10 * id + n })),
    ),
  'insert with generated keys': (m, id) =>
    m.insert(Comment, [{ postId: id }, { postId: id }, { postId: id }]),
  upsert: (m, id) =>
    m.upsert(
      Post,
      [
        { id: 10 + id, n: 1 },
        { id: 20 + id, n: 1 },
      ],
      ['id'],
    ),
  orIgnore: (m, id) =>
    m
      .createQueryBuilder()
      .insert()
      .into(Tag)
      .values([1, 2, 3].map((n) => ({ id: 10 * id + n })))
      .orIgnore()
      .execute(),
  update: (m, id) => m.update(Post, id, { n: 1 }),
  link: (m, id) => tagsOf(m, id).add([1, 2, 3]),
  'delete with cascades': (m, id) => m.delete(Post, id),
};

onDatabases(['postgres', 'mariadb'], 'locks', (name) => {
  const t = useApp(name, { entities: [Tag, Post, Comment] });
  beforeEach(async () => {
    for (const table of ['post', 'tag']) await t.manager.query(`DELETE FROM ${table}`);
    await t.manager.insert(Tag, [{ id: 1 }, { id: 2 }, { id: 3 }]);
    await t.manager.insert(Post, [{ id: 1 }, { id: 2 }]);
    await t.manager.insert(Comment, [{ postId: 1 }, { postId: 2 }]);
  });

  test.each([
    ['its key', 1],
    ['another condition', { id: LessThan(2) }],
  ])('an update by %s that has waited for a row records what it then found', async (_, criteria) => {
    await t.take();
    let waiting!: Promise<unknown>;
    await t.dataSource.transaction(async (first) => {
      await first.update(Post, 1, { n: 5 });
      waiting = t.manager.update(Post, criteria, { n: () => 'n + 1' });
      const blocked =
        name === 'postgres'
          ? "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
          : "SELECT 1 FROM information_schema.processlist WHERE db = DATABASE() AND (info LIKE '%FOR UPDATE' OR info LIKE 'UPDATE %') AND id <> CONNECTION_ID()";
      await eventually(async () => expect(await t.manager.query(blocked)).toHaveLength(1));
    });
    await waiting;
    expect((await t.take()).map(({ oldValues, newValues }) => [oldValues, newValues])).toEqual([
      [{ n: 0 }, { n: 5 }],
      [{ n: 5 }, { n: 6 }],
    ]);
  });

  test.each(Object.entries(WRITES))(
    '%s does not wait for an open transaction on other rows',
    async (_, write) => {
      const impatient =
        name === 'postgres' ? "SET LOCAL lock_timeout = '1s'" : 'SET innodb_lock_wait_timeout = 1';
      const before = (await t.chain.verifyChain()).checked;
      await t.dataSource.transaction(async (first) => {
        await write(first, 1);
        await t.query.history(Post, 1);
        await t.dataSource.transaction(async (second) => {
          await second.query(impatient);
          await write(second, 2);
        });
      });
      expect((await t.chain.verifyChain()).checked).toBeGreaterThanOrEqual(before + 2);
    },
  );
});
