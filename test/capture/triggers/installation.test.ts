import { randomBytes } from 'node:crypto';
import { Audited, syncAuditTriggers } from 'nestjs-audit-chain';
import type { VerifyResult } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { brief, eventually, startApp, withApp } from '../../support/app.js';
import { DATABASES, onDatabases, withConnection } from '../../support/databases.js';
import type { TestDatabase } from '../../support/databases.js';
import {
  Account,
  Card,
  dropTriggers,
  health,
  setup,
  shell,
  story,
  unmigrated,
  withInstalled,
} from './fixtures.js';

const ORM = setup({ capture: 'orm' });

const sync = (db: TestDatabase, entities: (new () => object)[] = [Account, Card]) =>
  withConnection({ ...db.options, entities }, (plain) =>
    plain.transaction((manager) => syncAuditTriggers(manager.queryRunner!)),
  );

@Entity('account')
@Audited({ name: 'Account', exclude: ['seen'], mask: ['pin'] })
class NewerAccount {
  @PrimaryColumn() id: number;
  @Column() balance: number;
  @Column({ type: 'varchar', nullable: true }) note: string | null;
  @Column({ type: 'varchar', nullable: true }) pin: string | null;
  @Column({ type: 'varchar', nullable: true }) seen: string | null;
  @Column({ type: 'varchar', nullable: true }) tier: string | null;
}

@Entity('ledger')
@Audited({ name: 'Account' })
class Ledger {
  @PrimaryColumn() id: number;
  @Column() balance: number;
}

onDatabases(DATABASES, 'installing triggers', (name) => {
  test('is asked for by name, and done by a migration', () =>
    withInstalled(
      name,
      async (db) => {
        await expect(startApp(db, unmigrated())).rejects.toThrow(
          /"audit_inbox" is missing.*syncAuditTriggers/,
        );
        await sync(db);
        await sync(db);
        await withApp(db, unmigrated(), async (t) => {
          await shell(db, 'INSERT INTO account (id) VALUES (1)');
          expect(await story(t)).toEqual(['created 1']);
          expect(await health(t)).toMatchObject({
            status: 'up',
            capture: { inbox: 0, setAside: 0, triggers: [] },
          });
        });
      },
      ORM,
    ));

  test('by instances that start together gives one set', () =>
    withInstalled(
      name,
      async (db) => {
        const apps = await Promise.all([1, 2, 3].map(() => startApp(db, unmigrated({ migrate: true }))));
        await shell(db, 'INSERT INTO account (id) VALUES (1)');
        const told = await story(apps[0]!);
        for (const app of apps) await app.close();
        expect(told).toEqual(['created 1']);
      },
      ORM,
    ));

  test('puts a gap on the record once, raises an alert, and goes on recording the application', () =>
    withInstalled(name, async (db) => {
      const alerts: VerifyResult[] = [];
      await withApp(db, unmigrated({ chain: { alerts: (result) => alerts.push(result) } }), async (t) => {
        await dropTriggers(db, 'account');
        expect(await health(t)).toMatchObject({
          status: 'down',
          message: expect.stringContaining('"account"'),
          capture: { triggers: [{ table: 'account', state: 'missing' }] },
        });
        await health(t);
        await t.manager.insert(Account, { id: 1 });
        await eventually(() =>
          expect(alerts.map(({ errors }) => errors[0]!.reason)).toEqual(['capture_gap']),
        );
      });
      await withApp(db, unmigrated(), async (t) => {
        await sync(db);
        expect(await story(t)).toEqual([
          'capture_gap account missing',
          'created 1',
          'capture_resumed account',
        ]);
        expect((await health(t)).status).toBe('up');
        expect((await t.chain.verifyChain()).errors).toEqual([]);
      });
    }));

  test('with migrate mends what was removed while it was down, on the record', () =>
    withInstalled(name, async (db) => {
      await dropTriggers(db, 'card');
      await withApp(db, unmigrated({ migrate: true }), async (t) => {
        expect(await t.entries()).toMatchObject([
          {
            kind: 'system',
            event: 'capture_gap',
            meta: { table: 'card', reason: 'missing', until: expect.any(String) },
          },
        ]);
        expect((await health(t)).status).toBe('up');
      });
    }));

  test.each([
    ['adding', 'ALTER TABLE account ADD tier varchar(9)', false],
    ['renaming', 'ALTER TABLE account RENAME COLUMN note TO remark', true],
    ['dropping', 'ALTER TABLE account DROP COLUMN note', true],
    ['dropping a masked', 'ALTER TABLE account DROP COLUMN pin', true],
  ])('leaves writes working and recorded after %s column', (_what, migration, isGap) =>
    withInstalled(name, async (db) => {
      await shell(
        db,
        'INSERT INTO account (id) VALUES (1)',
        migration,
        'INSERT INTO account (id) VALUES (2)',
        'UPDATE account SET balance = 5 WHERE id = 1',
        'DELETE FROM account WHERE id = 2',
      );
      await withApp(db, unmigrated(), async (t) => {
        const entries = await t.entries();
        expect(
          entries
            .filter((e) => e.kind === 'change')
            .map((e) => [e.event, (e.newValues ?? e.oldValues)!.balance]),
        ).toEqual([
          ['created', 0],
          ['created', 0],
          ['updated', 5],
          ['deleted', 0],
        ]);
        expect(entries.filter((e) => e.event === 'capture_gap')).toHaveLength(Number(isGap));
      });
    }),
  );

  test('keeps the changes that wait when their table is renamed', () =>
    withInstalled(name, async (db) => {
      await shell(
        db,
        'INSERT INTO account (id) VALUES (1)',
        'ALTER TABLE account RENAME TO ledger',
        'UPDATE ledger SET balance = 1',
      );
      await sync(db, [Ledger]);
      await shell(db, 'DELETE FROM ledger');
      await withApp(db, unmigrated({}, { entities: [Ledger] }), async (t) => {
        expect((await t.query.history(Ledger, 1)).map((e) => e.event)).toEqual([
          'created',
          'updated',
          'deleted',
        ]);
        expect(await health(t)).toMatchObject({ status: 'up', capture: { inbox: 0 } });
      });
    }));

  test('waits for a primary key that a later migration brings', () =>
    withInstalled(name, async (db) => {
      await shell(db, 'CREATE TABLE ledger (code int PRIMARY KEY, balance int)');
      await sync(db, [Ledger]);
      await shell(db, 'INSERT INTO ledger VALUES (1, 0)', 'ALTER TABLE ledger RENAME COLUMN code TO id');
      await sync(db, [Ledger]);
      await shell(db, 'UPDATE ledger SET balance = 1');
      await withApp(db, unmigrated({}, { entities: [Ledger] }), async (t) => {
        expect(await story(t)).toEqual(['updated 1']);
        expect((await health(t)).status).toBe('up');
      });
    }));

  test('lets two versions of the entities run side by side', () =>
    withInstalled(name, async (db) => {
      await withApp(db, unmigrated({ migrate: true }), async (old) => {
        await shell(db, 'ALTER TABLE account ADD tier varchar(9)');
        await withApp(db, unmigrated({ migrate: true }, { entities: [NewerAccount] }), async (fresh) => {
          await fresh.manager.insert(NewerAccount, { id: 1, balance: 0, tier: 'gold' });
          await withApp(db, unmigrated({ migrate: true }), async () => undefined);
          expect([(await health(old)).status, (await health(fresh)).status]).toEqual(['up', 'up']);
        });
        await shell(db, "UPDATE account SET tier = 'lead'");
        const changes = await old.query.history(Account, 1);
        expect(changes.map((e) => e.newValues!.tier)).toEqual(['gold', 'lead']);
      });
    }));

  test('loses nothing while entries cannot be stored', () =>
    withApp(name, setup(), async (t) => {
      await shell(t.db, 'ALTER TABLE audit_logs RENAME TO elsewhere');
      await t.manager.save(Account, { id: 1 });
      await expect(t.chain.seal()).rejects.toThrow('audit_logs');
      await shell(t.db, 'ALTER TABLE elsewhere RENAME TO audit_logs');
      expect(await story(t)).toEqual(['created 1']);
    }));

  test('sets aside a row that it cannot read, and goes on', () =>
    withInstalled(name, async (db) => {
      await shell(
        db,
        'INSERT INTO account (id) VALUES (1)',
        "UPDATE audit_inbox SET new_row = '[cut'",
        'INSERT INTO account (id) VALUES (2)',
      );
      await withApp(db, unmigrated(), async (t) => {
        expect(await story(t)).toEqual(['created 2', 'capture_gap account set_aside']);
        expect(await health(t)).toMatchObject({ status: 'down', capture: { inbox: 0, setAside: 1 } });
        expect(t.logs.join()).toMatch(/error: Changes to table "account".*set aside/);
      });
    }));
});

onDatabases(['sqlite', 'mariadb'], 'columns that the table spells in another case', (name) => {
  test('are recorded', () =>
    withInstalled(name, async (db) => {
      await shell(db, 'CREATE TABLE ledger (ID int PRIMARY KEY, Balance int)');
      await withApp(db, unmigrated({ migrate: true }, { entities: [Ledger] }), async (t) => {
        await shell(db, 'INSERT INTO ledger VALUES (1, 2)');
        expect((await t.entries()).map(brief)).toEqual([
          ['created', 'Account', '1', null, { id: 1, balance: 2 }],
        ]);
      });
    }));
});

onDatabases(['sqlite'], 'a newer trigger of the application', (name) => {
  test('is overtaken again, so that its change comes after the cause', () =>
    withInstalled(name, async (db) => {
      await shell(
        db,
        "CREATE TRIGGER greet AFTER INSERT ON account BEGIN UPDATE account SET note = 'new' WHERE id = NEW.id; END",
      );
      await sync(db);
      await shell(db, 'INSERT INTO account (id) VALUES (1)');
      await withApp(db, unmigrated(), async (t) =>
        expect(await story(t)).toEqual(['created 1', 'updated 1']),
      );
    }));
});

onDatabases(DATABASES, 'switching the mode', (name) => {
  const work = async (t: Awaited<ReturnType<typeof startApp>>, id: number) => {
    await t.manager.save(Account, { id });
    await t.manager.save(Card, { id, account: { id } });
    for (const balance of [1, 0, 1]) await t.manager.update(Account, id, { balance });
    await t.manager.delete(Account, id);
  };
  const once = (id: number) =>
    ['created', 'created', 'deleted', 'deleted', 'updated', 'updated', 'updated'].map(
      (event) => `${event} ${id}`,
    );

  test('doubles nothing of an instance that was running before the triggers came', () =>
    withInstalled(
      name,
      (db) =>
        withApp(db, unmigrated({ capture: 'orm' }), async (unaware) => {
          await sync(db);
          await shell(db, 'INSERT INTO account (id) VALUES (9)', 'UPDATE account SET balance = 1');
          await work(unaware, 1);
          await unaware.manager.update(Account, 9, { balance: 2 });
          await shell(db, 'UPDATE account SET balance = 3');
          await withApp(db, unmigrated(), async (t) => {
            expect((await story(t)).sort()).toEqual(
              [...once(1), 'created 9', 'updated 9', 'updated 9', 'updated 9'].sort(),
            );
            expect(
              (await t.entries()).filter((e) => e.userType === 'database').map((e) => e.newValues!.balance),
            ).toEqual([0, 1, 3]);
          });
        }),
      ORM,
    ));

  test('back drains what waits, and records each change once', () =>
    withInstalled(name, async (db) => {
      await shell(db, 'INSERT INTO account (id) VALUES (9)');
      await withApp(db, unmigrated({ capture: 'orm' }), async (t) => {
        await work(t, 1);
        await t.audit.withoutAudit(() => work(t, 2));
        await dropTriggers(db, 'account');
        await work(t, 3);
        expect((await story(t)).sort()).toEqual([...once(1), ...once(3), 'created 9'].sort());
        expect((await health(t)).status).toBe('up');
      });
    }));
});

onDatabases(['postgres', 'mariadb'], 'a user with few rights', (name) => {
  test('is told the exact GRANTs, works with those alone, and cannot write a row image', () =>
    withInstalled(name, async (db) => {
      const user = `audit_${randomBytes(4).toString('hex')}`;
      const grant = (what: string, tables: string) =>
        tables.split(' ').map((table) => `GRANT ${what} ON ${table} TO ${user}`);
      const url = Object.assign(new URL(db.url), { username: user, password: 'p' }).href;
      const limited = { ...db, url, options: { ...db.options, url } } as TestDatabase;
      await shell(
        db,
        name === 'postgres' ? `CREATE USER ${user} PASSWORD 'p'` : `CREATE USER ${user} IDENTIFIED BY 'p'`,
        ...grant('SELECT, INSERT', 'audit_logs audit_chain'),
        ...grant(
          'SELECT, INSERT, UPDATE, DELETE',
          'account card audit_waiting audit_head audit_outbox audit_cursors',
        ),
      );
      try {
        const refusal = await startApp(limited, unmigrated()).then(
          () => '',
          (error) => error.message,
        );
        await shell(db, ...refusal.match(/^GRANT .*(?=;$)/gm));
        await withApp(limited, unmigrated(), async (t) => {
          await t.audit.run({ userId: 'ana' }, () => t.manager.save(Account, { id: 1 }));
          await t.audit.record(null, 'checked');
          await shell(limited, 'DELETE FROM account');
          expect((await t.entries()).map((e) => [...brief(e).slice(0, 1), e.userId])).toEqual([
            ['created', 'ana'],
            ['checked', null],
            ['deleted', user],
          ]);
          expect((await health(t)).status).toBe('up');
        });
        await expect(
          shell(limited, "INSERT INTO audit_inbox (source, new_row) VALUES ('account', '[]')"),
        ).rejects.toThrow('denied');
        await dropTriggers(db, 'card');
        await expect(startApp(limited, unmigrated({ migrate: true }))).rejects.toThrow(
          /could not be installed.*GRANT .*TRIGGER/s,
        );
      } finally {
        await shell(db, ...(name === 'postgres' ? [`DROP OWNED BY ${user}`] : []), `DROP USER ${user}`);
      }
    }));
});

onDatabases(['postgres'], 'a trigger that was tampered with', (name) => {
  test.each([
    ['disabled', async () => 'ALTER TABLE account DISABLE TRIGGER USER'],
    [
      'altered',
      async (db: TestDatabase) => {
        const [{ called }] = await shell(
          db,
          `SELECT tgfoid::regproc AS called FROM pg_trigger WHERE tgrelid = 'account'::regclass AND NOT tgisinternal`,
        );
        return `CREATE OR REPLACE FUNCTION ${called}() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'`;
      },
    ],
  ])('is found %s, and mended', (reason, statement) =>
    // No drain comes between the note of the gap and the change.
    withApp(name, setup({ chain: { sealIntervalMs: 3_600_000 } }), async (t) => {
      await shell(t.db, await statement(t.db));
      await health(t);
      await shell(t.db, 'INSERT INTO account (id) VALUES (1)');
      expect(await story(t)).toEqual([`capture_gap account ${reason}`, 'created 1']);
    }),
  );
});
