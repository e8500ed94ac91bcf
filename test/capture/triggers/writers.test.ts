import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { Audited, REDACTED } from 'nestjs-audit-chain';
import { Column, Entity, ManyToOne, PrimaryColumn } from 'typeorm';
import { brief, eventually, useApp, withApp } from '../../support/app.js';
import { DATABASES, onDatabases } from '../../support/databases.js';
import { Account, Card, KEYS, setup, shell, story, unmigrated, withInstalled } from './fixtures.js';

const HAS_PSQL = !spawnSync('psql', ['--version']).error;
const row = (id: number, balance = 0) => ({ id, balance, note: null, pin: REDACTED });

onDatabases(DATABASES, 'triggers see every writer', (name) => {
  const t = useApp(name, setup({ chain: { keys: KEYS } }));
  afterEach(async () => {
    expect(await t.query.findDrift(Account)).toEqual([]);
    expect(await t.query.findDrift(Card)).toEqual([]);
    expect((await t.chain.verifyChain()).errors).toEqual([]);
    await t.dataSource.query('DELETE FROM account');
    await t.take();
  });
  let id = 0;
  beforeEach(() => void (id += 10));

  test("gives raw SQL its request's user, and the entry that the entity manager would", async () => {
    const request = {
      userId: 7,
      tenantId: 'north',
      ipAddress: '203.0.113.9',
      path: "/it's",
      context: { shift: 'late', password: 'hush' },
    };
    await t.audit.run(request, async () => {
      await t.manager.insert(Account, { id, balance: 5, pin: '1234' });
      await t.dataSource.query(`INSERT INTO account (id, balance, pin) VALUES (${id + 1}, 5, '1234'); `);
    });
    const [built, raw] = (await t.take()).map(
      ({ id, entityId, createdAt, sequence, hash, prevHash, newValues, ...rest }) => ({
        ...rest,
        balance: newValues!.balance,
      }),
    );
    expect(raw).toEqual(built);
    expect(raw).toMatchObject({
      event: 'created',
      userId: '7',
      tenantId: 'north',
      path: "/it's",
      context: { shift: 'late', password: REDACTED },
    });
  });

  test("puts another program's changes down to its login, cascades included", async () => {
    await shell(
      t.db,
      `INSERT INTO account (id) VALUES (${id})`,
      `INSERT INTO card VALUES (${id}, ${id})`,
      `UPDATE account SET id = ${id + 1}, seen = 'x'`,
      "UPDATE account SET seen = 'y'",
      "UPDATE account SET pin = '9'",
      'DELETE FROM account',
    );
    const entries = await t.take();
    expect(entries.filter((e) => e.entityType === 'Account').map(brief)).toEqual([
      ['created', 'Account', `${id}`, null, row(id)],
      ['updated', 'Account', `${id + 1}`, { id }, { id: id + 1 }],
      ['updated', 'Account', `${id + 1}`, { pin: REDACTED }, { pin: REDACTED }],
      ['deleted', 'Account', `${id + 1}`, row(id + 1), null],
    ]);
    expect(entries.filter((e) => e.entityType === 'Card').map(brief)).toEqual([
      ['created', 'Card', `${id}`, null, { id, account: id }],
      ['updated', 'Card', `${id}`, { account: id }, { account: id + 1 }],
      ['deleted', 'Card', `${id}`, { id, account: id + 1 }, null],
    ]);
    const login = name === 'sqlite' ? null : new URL(t.db.url).username;
    for (const entry of entries) expect(entry).toMatchObject({ userType: 'database', userId: login });
  });

  test('keeps events in their place among the changes', async () => {
    await t.manager.insert(Account, { id });
    await t.audit.record(null, 'first');
    await t.dataSource.transaction(async (manager) => {
      await t.audit.record(null, 'second');
      await manager.query(`UPDATE account SET balance = 1`);
      await t.audit.record(null, 'third');
    });
    await t.audit.recordCall({ method: 'GET', url: 'http://127.0.0.1/rates', statusCode: 200 } as never);
    await t.audit.flush();
    expect((await t.take()).map((e) => (e.kind === 'call' ? 'call' : e.event))).toEqual([
      'created',
      'first',
      'second',
      'updated',
      'third',
      'call',
    ]);
  });

  test('shows a transaction its own changes after the earlier ones, and takes them back with it', async () => {
    await t.manager.insert(Account, { id });
    const undone = t.dataSource.transaction(async (manager) => {
      await manager.query('UPDATE account SET balance = 1');
      expect((await t.query.history(Account, id)).map((e) => e.event)).toEqual(['created', 'updated']);
      throw new Error('undo');
    });
    await expect(undone).rejects.toThrow('undo');
    expect((await t.take()).map((e) => e.event)).toEqual(['created']);
  });

  test('gives concurrent requests their own users', async () => {
    const users = Array.from({ length: 9 }, (_, at) => id + at);
    await Promise.all(
      users.map((userId) =>
        t.audit.run({ userId }, () => t.dataSource.query(`INSERT INTO account (id) VALUES (${userId})`)),
      ),
    );
    expect((await t.take()).map((e) => [e.entityId, e.userId]).sort()).toEqual(
      users.map((user) => [`${user}`, `${user}`]),
    );
  });

  test("sees what the application's own triggers do", async () => {
    const insert = 'INSERT INTO card VALUES (NEW.id, NEW.id)';
    await shell(
      t.db,
      ...(name === 'postgres'
        ? [
            `CREATE FUNCTION issue() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${insert}; RETURN NULL; END $$`,
            'CREATE CONSTRAINT TRIGGER issue AFTER INSERT ON account INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION issue()',
          ]
        : [`CREATE TRIGGER issue AFTER INSERT ON account FOR EACH ROW BEGIN ${insert}; END`]),
    );
    await t.audit.run({ userId: 'ana' }, () => t.manager.save(Account, { id }));
    await shell(t.db, `DROP TRIGGER issue${name === 'postgres' ? ' ON account' : ''}`);
    expect((await t.take()).map((e) => `${e.entityType} ${e.userId}`).sort()).toEqual([
      'Account ana',
      'Card ana',
    ]);
  });
});

onDatabases(DATABASES, 'the inbox', (name) => {
  test('holds changes while the application is down, without excluded or masked values', () =>
    withInstalled(name, async (db) => {
      await shell(
        db,
        "INSERT INTO account (id, pin, seen) VALUES (1, 'secret-1', 'secret-2')",
        "UPDATE account SET pin = 'secret-3'",
        'DELETE FROM account',
      );
      expect(JSON.stringify(await shell(db, 'SELECT * FROM audit_inbox'))).not.toContain('secret');
      await withApp(db, unmigrated(), async (t) => {
        // Nobody asks: the background does it.
        await eventually(async () => expect(await shell(db, 'SELECT seq FROM audit_chain')).toHaveLength(3));
        expect(await story(t)).toEqual(['created 1', 'updated 1', 'deleted 1']);
      });
    }));

  test('drains a backlog of several pages in order, large rows among them', () =>
    withInstalled(name, async (db) => {
      const values = Array.from({ length: 900 }, (_, at) => `(${at})`).join();
      await shell(
        db,
        `INSERT INTO account (id) VALUES ${values}`,
        ...[1, 2, 3, 4].map((n) => `UPDATE account SET balance = ${n}`),
      );
      await shell(db, `UPDATE audit_inbox SET context = '${'x'.repeat(5000)}' WHERE id % 400 = 0`);
      await withApp(db, unmigrated(), async (t) => {
        expect(await t.query.count()).toBe(4500);
        expect((await t.query.history(Account, 399)).map((e) => e.newValues!.balance)).toEqual([
          0, 1, 2, 3, 4,
        ]);
      });
    }));

  test('is drained once by several instances', () =>
    withInstalled(name, (db) =>
      withApp(db, unmigrated(), (a) =>
        withApp(db, unmigrated(), async (b) => {
          for (let id = 0; id < 30; id++) {
            await (id % 2 ? a : b).manager.insert(Account, { id });
            await Promise.all([a.query.count(), b.query.count()]);
          }
          expect(await story(a)).toEqual(Array.from({ length: 30 }, (_, id) => `created ${id}`));
        }),
      ),
    ));

  test("shapes the application's raw SQL in its transaction, and another program's when it is drained", async () => {
    @Entity('account')
    @Audited<Shaped>({
      mask: ['pin'],
      when: ({ doc }) => doc.balance !== 13,
      describe({ doc, operation }) {
        if (doc.balance < 0) throw new Error('overdrawn');
        return `${operation} with ${doc.pin}`;
      },
    })
    class Shaped {
      @PrimaryColumn() id: number;
      @Column({ default: 0 }) balance: number;
      @Column({ default: '1234' }) pin: string;
    }
    await withApp(name, setup({}, { entities: [Shaped] }), async (t) => {
      await t.dataSource.query('INSERT INTO account (id, balance) VALUES (1, 1), (2, 13)');
      await expect(t.dataSource.query('UPDATE account SET balance = -1')).rejects.toThrow('overdrawn');
      await shell(t.db, 'INSERT INTO account (id, balance) VALUES (3, 3), (4, 13)');
      expect((await t.entries()).map((e) => [e.entityId, e.description])).toEqual([
        ['1', 'create with 1234'],
        ['3', 'create with undefined'],
      ]);
      expect(await t.manager.countBy(Shaped, { balance: -1 })).toBe(0);
    });
  });

  test('follows a cascade through a tree, from a table that no entity has', async () => {
    @Entity()
    @Audited()
    class Folder {
      @PrimaryColumn() id: number;
      @Column({ type: 'int', nullable: true }) disk: number;
      @ManyToOne(() => Folder, { onDelete: 'CASCADE' }) parent: Folder;
    }
    const tables = [
      'CREATE TABLE disk (id int PRIMARY KEY)',
      'CREATE TABLE folder (id int PRIMARY KEY, disk int, "parentId" int, FOREIGN KEY (disk) REFERENCES disk (id) ON DELETE CASCADE, FOREIGN KEY ("parentId") REFERENCES folder (id) ON DELETE CASCADE)',
      'INSERT INTO disk VALUES (1), (2)',
      'INSERT INTO folder VALUES (1, 1, NULL), (2, 1, 1), (3, 2, 2), (4, 2, 3), (5, 2, NULL)',
    ].map((text) => (name === 'mariadb' ? text.replaceAll('"', '') : text));
    await withInstalled(
      name,
      async (db) => {
        await shell(db, ...tables);
        await withApp(db, unmigrated({ migrate: true }, { entities: [Folder] }), async (t) => {
          await shell(db, 'DELETE FROM disk WHERE id = 1');
          expect((await story(t)).sort()).toEqual(['deleted 1', 'deleted 2', 'deleted 3', 'deleted 4']);
        });
      },
      setup({}, { entities: [] }),
    );
  });
});

onDatabases(['postgres'], 'statements of its own', (name) => {
  (HAS_PSQL ? test : test.skip)('COPY, MERGE, WITH, a view, a replica session and TRUNCATE, from psql', () =>
    withApp(name, setup(), async (t) => {
      const [{ server_version_num: version }] = await t.dataSource.query('SHOW server_version_num');
      const input = `COPY account (id) FROM stdin;\n1\n2\n\\.
        ${version < 150000 ? 'UPDATE account SET balance = 1 WHERE id = 1' : 'MERGE INTO account USING (VALUES (1)) v(n) ON id = n WHEN MATCHED THEN UPDATE SET balance = 1'};
        WITH gone AS (DELETE FROM account WHERE id = 2 RETURNING id) INSERT INTO account (id) SELECT id + 1 FROM gone;
        CREATE VIEW rich AS SELECT * FROM account; UPDATE rich SET balance = 3 WHERE id = 3;
        SET session_replication_role = replica; UPDATE account SET balance = 9 WHERE id = 1;
        TRUNCATE account CASCADE;`;
      expect(spawnSync('psql', ['-X', '-v', 'ON_ERROR_STOP=1', t.db.url], { input }).status).toBe(0);
      const entries = await t.entries();
      expect((await story(t)).sort()).toEqual([
        'created 1',
        'created 2',
        'created 3',
        'deleted 1',
        'deleted 2',
        'deleted 3',
        'updated 1',
        'updated 1',
        'updated 3',
      ]);
      expect(entries.at(-1)).toMatchObject({
        userAgent: 'psql',
        ipAddress: '127.0.0.1',
        oldValues: { pin: REDACTED },
      });
      expect(entries[0]!.transactionId).toBe(entries[1]!.transactionId);
      expect(entries[1]!.transactionId).not.toBe(entries[2]!.transactionId);
    }),
  );

  test('partitions: written directly, moved between, added later and truncated', () =>
    withInstalled(
      name,
      async (db) => {
        await shell(
          db,
          'CREATE TABLE account (id int, balance int, note varchar, pin varchar, seen varchar) PARTITION BY RANGE (balance)',
          'CREATE TABLE low PARTITION OF account FOR VALUES FROM (0) TO (10)',
        );
        await withApp(db, unmigrated({ migrate: true }, { entities: [Account] }), async (t) => {
          await shell(
            db,
            'CREATE TABLE high PARTITION OF account DEFAULT',
            "INSERT INTO low VALUES (1, 1, NULL, 'a'), (2, 2, NULL, 'b')",
            'UPDATE account SET balance = 20 WHERE id = 1',
            'TRUNCATE account',
          );
          expect((await t.entries()).slice(2, 3).map(brief)).toEqual([
            ['updated', 'Account', '1', { balance: 1 }, { balance: 20 }],
          ]);
          expect((await story(t)).sort()).toEqual([
            'created 1',
            'created 2',
            'deleted 1',
            'deleted 2',
            'updated 1',
          ]);
        });
      },
      setup({}, { entities: [] }),
    ));
});

onDatabases(['sqlite', 'mariadb'], 'REPLACE', (name) => {
  test('accounts for the row that it replaces', () =>
    withApp(name, setup(), async (t) => {
      await shell(
        t.db,
        'INSERT INTO account (id, balance) VALUES (1, 1)',
        'REPLACE INTO account (id, balance) VALUES (1, 2)',
      );
      expect((await t.entries()).find((e) => e.oldValues)).toMatchObject({ oldValues: { balance: 1 } });
      expect(await t.query.findDrift(Account)).toEqual([]);
    }));
});

onDatabases(['sqlite'], 'a trigger of the application that updates its own row', (name) => {
  test.each(['BEFORE', 'AFTER'])('%s the update gives no false entry', (timing) =>
    withApp(name, setup(), async (t) => {
      await shell(
        t.db,
        'INSERT INTO account (id) VALUES (1)',
        `CREATE TRIGGER touch ${timing} UPDATE OF balance ON account BEGIN UPDATE account SET note = 'at ' || NEW.balance WHERE id = NEW.id; END`,
        'UPDATE account SET balance = 1',
        'INSERT OR IGNORE INTO account (id) VALUES (1)',
        'INSERT INTO account (id) VALUES (1) ON CONFLICT DO UPDATE SET balance = 2',
      );
      const [, ...updates] = await t.entries();
      expect(new Set(updates.map((e) => e.event))).toEqual(new Set(['updated']));
      const steps = (key: string) =>
        updates.filter((e) => key in e.newValues!).map((e) => `${e.oldValues![key]} > ${e.newValues![key]}`);
      expect(steps('balance')).toEqual(['0 > 1', '1 > 2']);
      expect(steps('note')).toEqual(['null > at 1', 'at 1 > at 2']);
    }),
  );
});

onDatabases(['postgres'], 'LOCK TABLE', (name) => {
  test('leaves the snapshot to be taken after it, also on a new connection', () =>
    withApp(name, setup({}, { typeorm: { extra: { maxUses: 1 } } }), (t) =>
      t.dataSource.transaction('REPEATABLE READ', async (manager) => {
        await manager.query('LOCK TABLE card IN ACCESS SHARE MODE');
        await manager.query('LOCK TABLE account IN ACCESS SHARE MODE');
        await shell(t.db, 'INSERT INTO account (id) VALUES (1)');
        expect(await manager.count(Account)).toBe(1);
      }),
    ));
});

onDatabases(['mariadb'], 'ROW_COUNT()', (name) => {
  test("is that of the application's last statement", () =>
    withApp(name, setup(), async (t) => {
      const runner = t.dataSource.createQueryRunner();
      await runner.query('INSERT INTO account (id) VALUES (1), (2)');
      const [{ count }] = await runner.query('SELECT ROW_COUNT() AS count').finally(() => runner.release());
      expect(Number(count)).toBe(2);
    }));
});

onDatabases(['postgres'], 'one text of several statements', (name) => {
  test('may give a row the key of one that it has deleted', () =>
    withApp(name, setup(), async (t) => {
      await shell(
        t.db,
        'INSERT INTO account (id) VALUES (1), (2)',
        'DELETE FROM account WHERE id = 1; UPDATE account SET id = 1; UPDATE account SET balance = 5; DELETE FROM account',
      );
      expect((await story(t)).slice(2)).toEqual(['deleted 1', 'updated 1', 'updated 1', 'deleted 1']);
    }));
});

onDatabases(['postgres'], 'TRUNCATE under row security', (name) => {
  test('gives a gap, as the trigger may not have seen every row', () =>
    withApp(name, setup(), async (t) => {
      const owner = `audit_${randomBytes(4).toString('hex')}`;
      const [{ called }] = await shell(
        t.db,
        "SELECT tgfoid::regproc AS called FROM pg_trigger WHERE tgrelid = 'card'::regclass AND NOT tgisinternal",
      );
      await shell(
        t.db,
        `CREATE ROLE ${owner}; GRANT ALL ON ALL TABLES IN SCHEMA public TO ${owner}; ALTER FUNCTION ${called} OWNER TO ${owner}`,
        'INSERT INTO card (id) VALUES (1), (2)',
        'ALTER TABLE card ENABLE ROW LEVEL SECURITY; CREATE POLICY one ON card USING (id = 1)',
        'TRUNCATE card',
        `REASSIGN OWNED BY ${owner} TO CURRENT_USER; DROP OWNED BY ${owner}; DROP ROLE ${owner}`,
      );
      expect((await story(t)).slice(2, 4)).toEqual(['deleted 1', 'capture_gap card unreadable']);
    }));
});

onDatabases(['mariadb'], 'a connection that has carried a token', (name) => {
  test("goes on using its driver's query(), which tracing libraries patch", () =>
    withApp(name, setup(), (t) =>
      t.dataSource.transaction(async (manager) => {
        expect(Object.hasOwn(await manager.queryRunner!.connect(), 'query')).toBe(false);
      }),
    ));
});
