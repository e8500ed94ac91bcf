import { existsSync, readFileSync } from 'node:fs';
import { once } from 'node:events';
import { createServer } from 'node:net';
import type { AddressInfo } from 'node:net';
import { generateCheckpointKeys } from 'nestjs-audit-chain';
import { fill, keyedShop, shop } from '../chain/export/export-support.js';
import { useApp, withApp } from '../support/app.js';
import { DATABASES, createDatabase, onDatabases, withConnection } from '../support/databases.js';
import { startScript } from '../support/processes.js';
import { KEYS, refusal, useCli } from './cli.js';

const cli = useCli();

describe.each(DATABASES)('audit-chain on %s', (name) => {
  it('migrates, erases, prunes, signs and exports, and then finds a tail that was cut off', async () => {
    const { signerKey, verifierKey } = generateCheckpointKeys('example.com/audit');
    const db = await createDatabase(name);
    const env = { ...KEYS, AUDIT_DATABASE_URL: db.url, AUDIT_CHECKPOINT_DIR: `${name}-store` };
    const auditor = { ...env, AUDIT_VERIFIER_KEYS: verifierKey };
    try {
      expect(await cli.json(['migrate'], env)).toEqual({ code: 0, created: true });
      await withApp(db, { ...keyedShop(), audit: { ...keyedShop().audit, migrate: false } }, async (t) => {
        await fill(t);
        const erase = ['erase', '--type', 'Customer', '--id', '1', '--reason', 'T-1', '--yes'];
        expect(await cli.json(erase, env)).toMatchObject({ code: 0, erased: 2 });
        const prune = [
          'prune',
          '--days',
          '0',
          '--type',
          'Report',
          '--type',
          'Visit',
          '--include-chained',
          '-y',
        ];
        expect(await cli.json(prune, env)).toMatchObject({ code: 0, deleted: 3 });
        expect(await t.chain.verifyChain()).toMatchObject({ valid: true, erased: 2, pruned: 1 });

        const signed = await cli.run(['checkpoint'], { ...env, AUDIT_SIGNER_KEY: signerKey });
        expect(await cli.json(['export', '-o', `${name}.jsonl`], env)).toMatchObject({ code: 0, entries: 6 });
        expect(readFileSync(cli.path(`${name}.jsonl`), 'utf8')).not.toMatch(/Bern|Zürich/);
        const check = ['verify', '--file', `${name}.jsonl`, '--checkpoint', cli.write('note', signed.stdout)];
        expect(await cli.json(check, auditor)).toMatchObject({
          code: 0,
          checked: 6,
          checkpoint: { sequence: 7 },
        });

        await t.dataSource.query('DELETE FROM audit_chain WHERE seq = 7');
        const { code, errors } = await cli.json(['verify'], auditor);
        expect(code).toBe(1);
        expect(errors).toContainEqual(
          expect.objectContaining({ reason: 'checkpoint_mismatch', sequence: 7 }),
        );
      });
    } finally {
      await db.drop();
    }
  });
});

onDatabases(['postgres'], 'audit-chain with tables elsewhere', (name) => {
  const t = useApp(name, shop({ schema: 'evidence', tablePrefix: 'trail_' }));

  it('finds them by --schema and --table-prefix, and says what is missing without', async () => {
    await fill(t);
    const place = ['--schema', 'evidence', '--table-prefix', 'trail_'];
    expect(await cli.json(['--url', t.db.url, 'verify', ...place])).toMatchObject({ code: 0, checked: 5 });
    expect(await cli.run(['verify', '--url', t.db.url])).toEqual(
      refusal(/"audit_logs" is missing.*--table-prefix/),
    );
  });
});

describe('naming a database', () => {
  const t = useApp('sqlite', shop());
  beforeAll(() => fill(t));

  it('takes a plain path, also when run from the sources', async () => {
    const main = new URL('../../lib/cli/main.ts', import.meta.url);
    const env = { AUDIT_CHAIN_KEYS: '', AUDIT_CHECKPOINT_DIR: '' };
    const { code, stdout, stderr } = await startScript(main, ['verify', '-u', t.db.database], { env }).ended;
    expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
    expect(stdout).toMatch(/^The chain is valid: 5 entries checked\.\n[^]*Checkpoint: none/);
  });

  it('takes it as an argument, in preference to the environment', async () => {
    await withConnection(t.db.options, (plain) => plain.query('VACUUM INTO ?', [cli.path('shop.sqlite')]));
    expect(
      await cli.run(['verify', 'sqlite:shop.sqlite'], { AUDIT_DATABASE_URL: 'sqlite:other.sqlite' }),
    ).toEqual({
      code: 0,
      stdout: expect.stringMatching(/^The chain is valid: 5 entries checked\./),
      stderr: '',
    });
  });

  it('refuses an argument beside --url', async () => {
    expect(await cli.run(['verify', t.db.url, '--url', t.db.url])).toEqual(refusal(/Name the database once/));
  });

  it('refuses a mistyped SQLite path, and creates nothing', async () => {
    expect(await cli.run(['verify', '--url', 'sqlite:typo/app.db'])).toEqual(refusal(/no SQLite file/));
    expect(existsSync(cli.path('typo'))).toBe(false);
  });

  it('refuses a file that is no database, and one with no audit tables', async () => {
    const [text, empty] = [cli.write('notes.txt', 'some text\n'.repeat(50)), cli.write('empty.db', '')];
    expect(await cli.run(['verify', '--url', text])).toEqual(refusal(/notes.txt" is not a database/));
    expect(await cli.json(['verify', '--url', empty])).toEqual({
      code: 2,
      error: expect.stringMatching(/is missing/),
    });
  });

  it('keeps the password out of every message', async () => {
    const server = createServer((socket) => socket.destroy());
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const host = `127.0.0.1:${(server.address() as AddressInfo).port}`;
    const runs = await Promise.all([
      cli.run(['log', '--url', `postgres://app:hunter2@${host}/shop?password=a@hunter2`]),
      cli.run(['log', '--url', `mariadb://app:hunter2@${host}/shop`]),
      cli.run(['log', '--url', `postgres://app:hunter2#hunter2@${host}/shop`]),
      cli.run(['log', '--url', `postgres//app:hunter2@${host}/shop`]),
      cli.run(['log', '--url', `host=${host} password=hunter2`]),
      cli.run(['log', `postgres://app:hunter2@${host}/shop`]),
      cli.run(['log', `--database=postgres://app:hunter2@${host}/shop`]),
    ]).finally(() => server.close());

    expect(runs.slice(0, 3)).toEqual(
      [/Cannot open database "shop"/, /Cannot open database "shop"/, /Percent-encode/].map(refusal),
    );
    expect(runs.map(({ code }) => code)).toEqual(Array(7).fill(2));
    expect(JSON.stringify(runs)).not.toContain('hunter2');
  });

  describe('by a data source file', () => {
    const options = () => `{
      type: 'better-sqlite3', database: ${JSON.stringify(t.db.database)},
      synchronize: true, dropSchema: true, migrationsRun: true, logging: true,
      entities: [new EntitySchema({ name: 'Fresh', columns: { id: { type: 'int', primary: true } } })],
      migrations: [class Wipe1700000000000 { async up(runner) { await runner.query('DELETE FROM audit_logs'); } }],
    }`;
    const esm = "import { DataSource, EntitySchema } from 'typeorm'; console.log('noise');";
    const cjs = "const { DataSource, EntitySchema } = require('typeorm'); setInterval(() => {}, 1000);";

    it.each([
      ['default.mjs', () => `${esm} export default new DataSource(${options()});`],
      [
        'named.mjs',
        () => `${esm} export const options = ${options()}; export const source = new DataSource(options);`,
      ],
      [
        'started.cjs',
        () =>
          `${cjs} module.exports = new DataSource(${options()}).initialize().then(async (source) => (await source.runMigrations(), source));`,
      ],
      [
        'compiled.cjs',
        () => `${cjs} exports.__esModule = true; exports.default = new DataSource(${options()});`,
      ],
    ])('reads %s without letting it change the schema or print', async (file, code) => {
      const tables = () =>
        withConnection(t.db.options, (plain) => plain.query('SELECT name FROM sqlite_master'));
      const before = await tables();
      expect(await cli.json(['verify', '-d', cli.write(file, code())])).toMatchObject({
        code: 0,
        checked: 5,
      });
      expect(await tables()).toEqual(before);
    });

    it.each([
      ['source.ts', 'enum Needs { Loader }', /is TypeScript.*compiled \.js/],
      ['nothing.mjs', 'export const port = 3000;', /exports no data sources/],
      ['never.mjs', 'export default new Promise(() => {});', /never came/],
      [
        'typo.mjs',
        `${esm} export default new DataSource({ type: 'better-sqlite3', database: 'typo.db' }).initialize();`,
        /no SQLite file/,
      ],
    ])('says what is wrong with %s', async (file, code, cause) => {
      expect(await cli.run(['verify', '-d', cli.write(file, code)])).toEqual(refusal(cause));
    });
  });
});
