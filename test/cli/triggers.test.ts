import { spawnSync } from 'node:child_process';
import Database from 'better-sqlite3';
import { health, setup, shell, story, unmigrated, withInstalled } from '../capture/triggers/fixtures.js';
import { withApp } from '../support/app.js';
import { DATABASES, onDatabases } from '../support/databases.js';
import type { TestDatabase } from '../support/databases.js';
import { refusal, useCli } from './cli.js';

const cli = useCli();

const dataSourceFile = ({ options, name }: TestDatabase) =>
  cli.write(
    `${name}.mjs`,
    `import { DataSource, EntitySchema } from 'typeorm';
    const columns = { id: { type: 'int', primary: true }, balance: { type: 'int' }, note: { type: 'varchar' }, pin: { type: 'varchar' }, seen: { type: 'varchar' } };
    const entity = new EntitySchema({ name: 'Account', tableName: 'account', columns });
    export const auditOptions = { entities: [{ entity, exclude: ['seen'], mask: ['pin'] }] };
    export default new DataSource({ ...${JSON.stringify(options)}, entities: [entity] });`,
  );

/** As an administrator would. */
async function runScript(db: TestDatabase, input: string) {
  const { name, url, database } = db;
  if (name === 'sqlite') return void new Database(database).exec(input).close();
  const { hostname, port, username } = new URL(url);
  const [command, ...args] =
    name === 'postgres'
      ? ['psql', '-X', '-v', 'ON_ERROR_STOP=1', url]
      : ['mariadb', '-h', hostname, '-P', port || '3306', '-u', username, database];
  expect(spawnSync(command!, args, { input, encoding: 'utf8' })).toMatchObject({ status: 0 });
}

onDatabases(DATABASES, 'audit-chain triggers', (name) => {
  test('prints the SQL for an administrator, tells the status, removes and installs', () =>
    withInstalled(
      name,
      async (db) => {
        const source = ['--data-source', dataSourceFile(db)];
        const { stdout } = await cli.run(['triggers', 'sql', ...source]);
        await runScript(db, stdout);
        await shell(db, 'INSERT INTO account (id) VALUES (1)');
        expect(await cli.json(['triggers', 'status', '--url', db.url])).toMatchObject({
          code: 0,
          tables: [{ table: 'account', state: 'installed' }],
        });
        expect(await cli.json(['triggers', 'remove', '--yes', '--url', db.url])).toEqual({
          code: 0,
          removed: ['account'],
        });
        await shell(db, 'INSERT INTO account (id) VALUES (2)');
        expect(await cli.json(['triggers', 'status', ...source])).toMatchObject({
          code: 1,
          tables: [{ state: 'missing' }],
        });
        expect(await cli.json(['triggers', 'install', ...source])).toEqual({ code: 0, changed: ['account'] });
        await withApp(db, unmigrated({ excludeEntities: ['Card'] }), async (t) => {
          expect((await story(t)).slice(0, 2)).toEqual(['created 1', 'capture_gap account removed']);
          expect((await health(t)).status).toBe('up');
        });
      },
      setup({ capture: 'orm' }),
    ));
});

test('a URL alone does not say what to install', () =>
  withInstalled(
    'sqlite',
    async (db) => {
      expect(await cli.run(['triggers', 'install', '--url', db.url])).toEqual(refusal(/Give --data-source/));
    },
    setup({ capture: 'orm' }),
  ));
