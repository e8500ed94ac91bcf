import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually, withApp } from '../../support/app.js';
import { DATABASES, createDatabase, withConnection } from '../../support/databases.js';
import type { TestDatabase } from '../../support/databases.js';
import { startScript } from '../../support/processes.js';

const SCRIPT = new URL('./processes.script.ts', import.meta.url);
const start = (db: TestDatabase, args: string[], env = {}) =>
  startScript(SCRIPT, [JSON.stringify(db), ...args], { env });

describe.each(DATABASES)('several processes on %s', (name) => {
  let db: TestDatabase;
  beforeEach(async () => {
    db = await createDatabase(name);
    await withConnection(db.options, (plain) =>
      plain.query('CREATE TABLE item (id varchar(50) PRIMARY KEY, n integer NOT NULL)'),
    );
  });
  afterEach(() => db.drop());

  test('4 with 250 saves each make one chain of 1,000 from an empty database', async () => {
    const results = await Promise.all(
      ['a', 'b', 'c', 'd'].map((writer) => start(db, ['save', writer, '250']).ended),
    );
    expect(results.map(({ code, stderr }) => [code, stderr])).toEqual(Array(4).fill([0, '']));
    await withApp(db, {}, async (t) => {
      expect(await t.manager.query('SELECT * FROM audit_waiting')).toEqual([]);
      expect(await t.chain.verifyChain()).toMatchObject({
        valid: true,
        checked: 1000,
        head: { sequence: 1000 },
      });
    });
  }, 120_000);

  test('that are killed leave exactly one entry for each committed change', async () => {
    await withConnection(db.options, (plain) => plain.query("INSERT INTO item VALUES ('shared', 0)"));
    await Promise.all(
      ['a', 'b', 'c', 'd'].map(async (writer, index) => {
        for (const life of [1, 2]) {
          const { child, output, ended } = start(db, ['churn', `${writer}${life}`, '1000000']);
          try {
            await eventually(() => expect(output).toEqual({ stdout: 'writing\n', stderr: '' }), 50_000);
            await sleep(37 * (index + life));
          } finally {
            child.kill('SIGKILL');
          }
          expect(await ended).toMatchObject({ code: null, stderr: '' });
        }
      }),
    );
    await withApp(db, {}, async (t) => {
      const rows: { id: string; n: number }[] = await t.manager.query('SELECT id, n FROM item');
      const changes = rows.flatMap(({ id, n }) =>
        Array.from({ length: n + 1 }, (_, value) => `${id}: ${value}`),
      );
      const entries: any[] = await t.manager.query('SELECT entity_id, new_values FROM audit_logs');
      const recorded = entries.map((entry) => `${entry.entity_id}: ${JSON.parse(entry.new_values).n}`);
      expect(recorded.length).toBeGreaterThan(8 * 30);
      expect([...recorded, 'shared: 0'].sort()).toEqual(changes.sort());
      expect(await t.chain.verifyChain()).toMatchObject({
        valid: true,
        checked: recorded.length,
        waiting: 0,
      });
    });
  }, 120_000);

  test('verify what was written at .999 s in another time zone, also after a dump and restore', async () => {
    expect(await start(db, ['late'], { TZ: 'Pacific/Kiritimati' }).ended).toMatchObject({ code: 0 });
    const copy = await createDatabase(name);
    try {
      await copyDatabase(db, copy);
      for (const which of [db, copy]) {
        const { stdout } = await start(which, ['verify'], { TZ: 'America/St_Johns' }).ended;
        expect(JSON.parse(stdout)).toMatchObject({ valid: true, checked: 1 });
      }
      await withApp(copy, {}, async (t) => {
        await t.audit.record(null, 'after');
        expect((await t.take())[0].createdAt.toISOString()).toBe('2025-12-31T23:59:59.999Z');
        expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 2 });
      });
    } finally {
      await copy.drop();
    }
  });
});

async function copyDatabase(from: TestDatabase, to: TestDatabase) {
  if (from.name === 'sqlite')
    return withConnection(from.options, (plain) => plain.query('VACUUM INTO ?', [to.database]));
  if (from.name === 'postgres') {
    const psql = (url: string, input: string | Buffer) => execFileSync('psql', ['-qAt', url], { input });
    const major = (text: Buffer) => Number(/\d+/.exec(text.toString()));
    if (major(execFileSync('pg_dump', ['--version'])) >= major(psql(from.url, 'SHOW server_version')))
      return psql(to.url, execFileSync('pg_dump', [from.url]));
    // pg_dump refuses a newer server, such as that of test/stacks/common.
    return psql(
      from.url,
      `DROP DATABASE ${to.database}; CREATE DATABASE ${to.database} TEMPLATE ${from.database}`,
    );
  }
  const { hostname, port, username, password } = new URL(from.url);
  const server = ['-h', hostname, '-P', port || '3306', '-u', username];
  const env = { ...process.env, MYSQL_PWD: decodeURIComponent(password) };
  const input = execFileSync('mariadb-dump', [...server, from.database], { env });
  return execFileSync('mariadb', [...server, to.database], { env, input });
}
