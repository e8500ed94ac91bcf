import { randomBytes } from 'node:crypto';
import { AuditRecordError, Audited } from 'nestjs-audit-chain';
import { Column, Entity, ManyToOne, PrimaryColumn } from 'typeorm';
import type { EntityManager } from 'typeorm';
import { brief, useApp, withApp } from '../../support/app.js';
import { DATABASES, onDatabases, withConnection } from '../../support/databases.js';

@Entity()
@Audited()
class Post {
  @PrimaryColumn() id: number;
  @Column() title: string;
  @Column('int', { select: false, insert: false, update: false, nullable: true }) rating: number;
}

@Entity()
@Audited()
class Note {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Post, { onDelete: 'CASCADE' }) post: Post;
}

// Triggers read with their owner's rights, and report a missing column as a gap.
const audit = { capture: 'orm' } as const;

describe.each(DATABASES)('a column that the table lacks on %s', (name) => {
  test.each(['insert', 'update'])(
    'is left out and named, also if it was dropped behind the back of an %s',
    (first) =>
      withApp(name, { entities: [Post], audit }, async (t) => {
        await t.manager.query("INSERT INTO post (id, title) VALUES (2, 'a')");
        await withConnection(t.db.options, (other) => other.query('ALTER TABLE post DROP COLUMN rating'));
        const writes = [
          () => t.manager.insert(Post, { id: 1, title: 'a' }),
          () => t.manager.update(Post, 2, { title: 'b' }),
        ];
        for (const write of first === 'insert' ? writes : writes.reverse()) await write();
        expect((await t.take()).map(({ newValues }) => newValues)).toEqual(
          expect.arrayContaining([{ id: 1, title: 'a' }, { title: 'b' }]),
        );
        expect(t.logs.filter((line) => /^warn: .*post.*rating/.test(line))).toHaveLength(1);
        expect((await t.query.findDrift(Post)).filter(({ entityId }) => entityId === '1')).toEqual([]);
      }),
  );
});

onDatabases(['postgres'], 'a role with few rights', (name) => {
  const t = useApp(name, { entities: [Post, Note], audit });
  const policies = (table: string, rules: Record<string, string>) =>
    `ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY;` +
    Object.entries(rules)
      .map(([command, rule]) => `CREATE POLICY may_${command} ON ${table} FOR ${command} USING (${rule});`)
      .join('');

  /** All of it is rolled back, the role too. */
  async function asRole(setUp: string, write: (m: EntityManager) => Promise<{ affected?: number | null }>) {
    const role = `audit_test_${randomBytes(6).toString('hex')}`;
    const runner = t.dataSource.createQueryRunner();
    await runner.startTransaction();
    try {
      await runner.query(`CREATE ROLE ${role}; GRANT ALL ON ALL TABLES IN SCHEMA public TO ${role};
        INSERT INTO post VALUES (1, 'a'), (2, 'b'); INSERT INTO note VALUES (1, 1);
        ${setUp.replaceAll('$role', role)}; SET LOCAL ROLE ${role}`);
      const outcome = await write(runner.manager).then(
        ({ affected }) => affected,
        (error: unknown) => error,
      );
      await runner.query('RESET ROLE');
      const [{ posts, entries }] = await runner.query(
        'SELECT (SELECT count(*) FROM post)::int posts, (SELECT count(*) FROM audit_logs)::int entries',
      );
      return [outcome, posts, entries];
    } finally {
      await runner.rollbackTransaction();
      await runner.release();
    }
  }

  test.each([
    ['no UPDATE policy on the parent', policies('post', { select: 'true', delete: 'true' })],
    ['no UPDATE policy on the child', policies('note', { select: 'true' })],
    ['no right to update the parent', 'REVOKE UPDATE ON post FROM $role'],
    ['no right to update the child', 'REVOKE UPDATE, DELETE ON note FROM $role'],
    ['no right to read a column', 'REVOKE SELECT ON post FROM $role; GRANT SELECT (id) ON post TO $role'],
  ])('records a delete and its cascade with %s', async (_, setUp) => {
    expect(await asRole(setUp, (m) => m.delete(Post, 1))).toEqual([1, 1, 2]);
  });

  test('refuses to delete rows that it cannot see, and does not delete fewer', async () => {
    const setUp = `DELETE FROM note; ${policies('post', { select: 'id = 1', delete: 'true' })}`;
    expect(await asRole(setUp, (m) => m.createQueryBuilder().delete().from(Post).execute())).toEqual([
      expect.any(AuditRecordError),
      2,
      0,
    ]);
  });

  describe('where it may insert rows and not see them', () => {
    const setUp = `${policies('post', { select: 'false' })} CREATE POLICY may_insert ON post FOR INSERT WITH CHECK (title <> 'no')`;

    test('records an insert by the values that it gives', async () => {
      let values: unknown;
      const insert = async (m: EntityManager) => {
        await m.insert(Post, [
          { id: 3, title: 'c' },
          { id: 4, title: () => "'d'" },
        ]);
        await m.insert(Post, { id: 5, title: 'e' });
        await m.query('RESET ROLE');
        values = (await m.query('SELECT new_values v FROM audit_logs ORDER BY id')).map(
          ({ v }: { v: string }) => JSON.parse(v),
        );
        return {};
      };
      expect(await asRole(setUp, insert)).toEqual([undefined, 5, 3]);
      expect(values).toEqual([
        { id: 3, rating: '***REDACTED***' },
        { id: 4, rating: '***REDACTED***' },
        { id: 5, title: 'e', rating: '***REDACTED***' },
      ]);
    });

    test.each([
      [{ id: () => '1 + 2', title: 'c' }, /AuditRecordError.*does not tell its key/],
      [{ id: 3, title: 'no' }, /QueryFailedError.*row-level security/],
    ])('fails for %j', async (row, message) => {
      const insert = (m: EntityManager) => m.transaction((inner) => inner.insert(Post, row)).then(() => ({}));
      const [error, ...counts] = await asRole(setUp, insert);
      expect([String(error), ...counts]).toEqual([expect.stringMatching(message), 2, 0]);
    });
  });

  test('refuses an insert whose key it cannot read, and names the column', async () => {
    const insert = (m: EntityManager) => m.insert(Post, { id: 3, title: 'c' }).then(() => ({}));
    const [error, ...counts] = await asRole('REVOKE SELECT ON post FROM $role', insert);
    expect([String(error), ...counts]).toEqual([
      expect.stringMatching(/AuditRecordError.*"post".*"id"/),
      2,
      0,
    ]);
  });

  test('changes no other row that shares its key with one that an update meets', async () => {
    await t.manager.query(
      "CREATE TABLE twin () INHERITS (post); INSERT INTO post VALUES (5, 'a'); INSERT INTO twin VALUES (5, 'b')",
    );
    const update = t.manager
      .createQueryBuilder()
      .update(Post)
      .set({ title: 'c' })
      .where("title IN (SELECT 'a')");
    await expect(update.execute()).rejects.toThrow(/share a primary key/);
    expect(await t.manager.query('SELECT title FROM post ORDER BY title')).toEqual([
      { title: 'a' },
      { title: 'b' },
    ]);
    await t.manager.query('DROP TABLE twin; DELETE FROM post');
  });

  test('records writes that a rule sends elsewhere', async () => {
    await t.manager.query(`CREATE TABLE old_post () INHERITS (post);
      CREATE RULE divert AS ON INSERT TO post WHERE NEW.id > 9 DO INSTEAD INSERT INTO old_post VALUES (NEW.*)`);
    await t.manager.insert(Post, { id: 10, title: 'a' });
    expect((await t.take()).map((entry) => brief(entry).slice(0, 3))).toEqual([['created', 'Post', '10']]);
  });
});
