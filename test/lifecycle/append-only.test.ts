import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { AuditSetupError } from 'nestjs-audit-chain';
import type { AuditOptions } from 'nestjs-audit-chain';
import { eventually } from '../support/app.js';
import { createDatabase, onDatabases, withConnection } from '../support/databases.js';
import type { TestDatabase } from '../support/databases.js';
import { EVERYTHING, Item, KEY, Member, Visit, left, reasons, stored, withLifecycle } from './fixtures.js';
import type { Lifecycle } from './fixtures.js';

const PAGE = readFileSync(new URL('../../docs/reference/append-only.md', import.meta.url), 'utf8');

onDatabases(['postgres', 'mariadb'], 'the documented grants', (name) => {
  const suffix = randomBytes(6).toString('hex');
  const [app, maintenance] = [`audit_app_${suffix}`, `audit_maintenance_${suffix}`];
  const password = randomBytes(12).toString('hex');
  const chain = { keys: [KEY] };
  let db: TestDatabase;

  const asOwner = (statements: string[]) =>
    withConnection(db.options, async (owner) => {
      for (const statement of statements) await owner.query(statement);
    });

  function as(user: string, audit: AuditOptions, test: (t: Lifecycle) => Promise<unknown>) {
    const url = Object.assign(new URL(db.url), { username: user, password }).href;
    return withLifecycle(db, { chain, ...audit }, test, {
      typeorm: { url, synchronize: false, poolSize: 4 },
    });
  }

  beforeAll(async () => {
    db = await createDatabase(name);
    await withLifecycle(db, { chain }, async () => undefined);
    const heading = name === 'postgres' ? 'PostgreSQL' : 'MySQL';
    const blocks = [...PAGE.matchAll(new RegExp(`\`\`\`sql\\n-- ${heading}:.*\\n([^\`]+)`, 'g'))];
    expect(blocks).toHaveLength(2);
    const documented = blocks
      .flatMap(([, block]) => block.trim().split(';').filter(Boolean))
      .map((grant) => grant.replace('app_user', app).replace('maintenance_user', maintenance));
    const own = [app, maintenance].flatMap((user) => [
      `CREATE USER ${user} ${name === 'postgres' ? 'PASSWORD' : 'IDENTIFIED BY'} '${password}'`,
      ...['item', 'visit', 'member'].map(
        (table) => `GRANT SELECT, INSERT, UPDATE, DELETE ON ${table} TO ${user}`,
      ),
    ]);
    await asOwner([...own, ...documented]);
  });

  afterAll(async () => {
    const users = `${maintenance}, ${app}`;
    try {
      await asOwner([
        ...(name === 'postgres' ? [`DROP OWNED BY ${users}`] : []),
        `DROP USER IF EXISTS ${users}`,
      ]);
    } finally {
      await db.drop();
    }
  });

  test('let the application record, seal, forward and verify', () => {
    const forwarded: string[] = [];
    const sinks = [
      {
        name: 'archive',
        write: (entries: { event: string }[]) => forwarded.push(...entries.map(({ event }) => event)),
      },
    ];
    return as(app, { sinks }, async (t) => {
      await t.audit.run({ userId: 1, ipAddress: '192.0.2.1', context: { a: 1 } }, async () => {
        await t.manager.save(Member, { id: 1, email: 'ann@example.com' });
        await t.manager.upsert(Member, { id: 1, email: 'ann@example.org' }, ['id']);
      });
      await t.manager.insert(Visit, { id: 1 });
      await t.manager.delete(Visit, 1);
      await t.audit.record({ type: Item, id: 1 }, 'shipped');

      await eventually(() =>
        expect(forwarded.sort()).toEqual(['created', 'created', 'deleted', 'shipped', 'updated']),
      );
      await eventually(async () =>
        expect(await t.dataSource.query('SELECT * FROM audit_outbox')).toEqual([]),
      );
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 3, waiting: 0 });
      expect(t.logs.filter((line) => line.startsWith('error'))).toEqual([]);
    });
  });

  test('keep the application from changing or removing entries and links', () =>
    as(app, {}, async (t) => {
      for (const statement of [
        'UPDATE audit_logs SET user_id = NULL',
        'UPDATE audit_logs SET context = NULL',
        'UPDATE audit_chain SET key_id = NULL',
        'DELETE FROM audit_head',
        ...['DELETE FROM', 'TRUNCATE', 'DROP TABLE'].flatMap((verb) => [
          `${verb} audit_logs`,
          `${verb} audit_chain`,
        ]),
      ]) {
        await expect(t.dataSource.query(statement)).rejects.toThrow(/denied|must be owner/);
      }
    }));

  test('give the application a clear error for pruning and erasure, and allow it dry runs', () =>
    as(app, { retention: { days: 1, everyMs: 20 } }, async (t) => {
      const erasure = { entity: Member, id: 1, reason: 'request' };
      for (const call of [
        () => t.lifecycle.prune(EVERYTHING),
        () => t.lifecycle.erase(erasure),
        () => t.lifecycle.anonymize(Member, 1),
      ]) {
        const error = await call().catch((thrown) => thrown);
        expect(error).toBeInstanceOf(AuditSetupError);
        expect(error.message).toMatch(/may not (prune|erase) audit entries.*maintenance role/);
      }
      expect(await t.lifecycle.prune({ ...EVERYTHING, dryRun: true })).toMatchObject({ deleted: 5 });
      expect(await t.lifecycle.erase({ ...erasure, dryRun: true })).toMatchObject({ erased: 2 });
      expect((await t.lifecycle.exportSubject({ entity: Member, id: 1 })).personalData).toEqual({
        email: 'ann@example.org',
      });
      await eventually(() =>
        expect(
          t.logs.filter((line) => /Retention could not prune.*maintenance role/.test(line)),
        ).toHaveLength(1),
      );
    }));

  test('let maintenance erase and prune, and not rewrite who did what', () =>
    as(maintenance, {}, async (t) => {
      await t.lifecycle.anonymize(Member, 1, { userId: 1, allValues: true });
      expect(await stored(t)).not.toMatch(/ann@|192\.0\.2\.1/);
      await expect(t.dataSource.query('UPDATE audit_logs SET user_id = NULL')).rejects.toThrow('denied');
      await t.lifecycle.prune({ ...EVERYTHING, force: true });
      expect(await left(t)).toEqual([]);
      expect(await reasons(t)).toEqual([]);
    }));
});
