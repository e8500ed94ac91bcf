import { PGBOUNCER, startPgBouncer } from '../../storage/pgbouncer.js';
import { withApp } from '../../support/app.js';
import type { TestApp } from '../../support/app.js';
import { DATABASES, onDatabases } from '../../support/databases.js';
import { Account, KEYS, health, setup, shell, unmigrated, withInstalled } from './fixtures.js';

// Nothing is drained in the background, so the tokens can be read from the inbox.
const keyed = { chain: { keys: KEYS, sealIntervalMs: 600_000 } };
const actors = async (t: TestApp) =>
  (await t.entries()).map((e) => `${e.entityId} ${e.userType === 'database' ? 'stranger' : e.userId}`);

onDatabases(DATABASES, 'with keys, someone in a SQL shell', (name) => {
  const insertWith = (id: number, token: string) => {
    const insert = `INSERT INTO account (id) VALUES (${id})`;
    return {
      postgres: [`${insert} /* audit:${token}*/`],
      mariadb: [`SET @audit_context = '${token}'`, insert],
      sqlite: [insert, `UPDATE audit_inbox SET context = '${token}' WHERE context IS NULL`],
    }[name];
  };

  test("can use neither a copy of the application's token nor one made up", () =>
    withApp(name, setup(keyed), async (t) => {
      await t.audit.run({ userId: 'ana', ipAddress: '203.0.113.9' }, () =>
        t.manager.insert(Account, { id: 1 }),
      );
      await t.audit.withoutAudit(() => t.manager.insert(Account, { id: 2 }));
      const [asAna, unrecorded] = (await shell(t.db, 'SELECT context FROM audit_inbox ORDER BY id')).map(
        (row: any) => row.context,
      );
      expect(Buffer.from(asAna.split('.')[2], 'base64url').toString()).not.toMatch(/203\.0|userId/);
      const madeUp = `0..${Buffer.from('{"stamp":{"userId":"ana"},"skip":true}').toString('base64url')}`;
      await shell(
        t.db,
        ...[asAna, unrecorded, madeUp, 'nonsense'].flatMap((token, at) => insertWith(3 + at, token)),
      );
      expect(await actors(t)).toEqual(['1 ana', '3 stranger', '4 stranger', '5 stranger', '6 stranger']);
      expect((await t.entries()).at(-1)!.meta).toEqual({ unverifiedContext: true });
    }));

  test('finds no user left on a pooled connection', () =>
    withApp(name, setup(keyed, { typeorm: { poolSize: 1 } }), async (t) => {
      await t.audit.run({ userId: 'ana' }, async () => {
        await t.manager.save(Account, { id: 1 });
        await t.dataSource.query('INSERT INTO account (id) VALUES (2)');
      });
      const unhooked = t.dataSource.driver.createQueryRunner('master');
      const insert = 'INSERT INTO account (id) VALUES (3)';
      if (name === 'sqlite') (await unhooked.connect()).exec(insert);
      else await unhooked.query(insert).finally(() => unhooked.release());
      await t.manager.save(Account, { id: 4 });
      expect(await actors(t)).toEqual(['1 ana', '2 ana', '3 stranger', '4 null']);
    }));
});

onDatabases(PGBOUNCER ? ['postgres'] : [], 'behind PgBouncer in transaction mode', (name) => {
  test.each([1, 3])('each change has its own user, with %i server connections', (size) =>
    withInstalled(
      name,
      async (db) => {
        const pooler = await startPgBouncer(db, size);
        try {
          await withApp(pooler.db, unmigrated({ chain: { keys: KEYS } }), async (t) => {
            const ids = Array.from({ length: 24 }, (_, at) => 10 + at);
            await Promise.all(
              ids.map((id) =>
                t.audit.run({ userId: id }, () =>
                  id % 2
                    ? t.manager.save(Account, { id })
                    : t.dataSource.query('INSERT INTO account (id) VALUES ($1)', [id]),
                ),
              ),
            );
            await shell(pooler.db, 'INSERT INTO account (id) VALUES (99)');
            expect((await actors(t)).sort()).toEqual([...ids.map((id) => `${id} ${id}`), '99 stranger']);
            expect((await health(t)).status).toBe('up');
          });
        } finally {
          await pooler.stop();
        }
      },
      setup({ chain: { keys: KEYS } }),
    ),
  );
});
