// Follows docs/production.md in a project that has the package installed: its commands, its module and its grants.
// With AUDIT_TEST_POSTGRES_URL it does so on PostgreSQL, and otherwise on SQLite, which has no users to grant to.
import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, readFileSync, readdirSync, realpathSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';

const guide = readFileSync('docs/production.md', 'utf8');
const blocks = [...guide.matchAll(/```\w+\n(.*?)```/gs)].map(([, code]) => code);
const block = (text) =>
  blocks.find((code) => code.includes(text)) ?? assert.fail(`The guide has no "${text}".`);

const MAIN = `
import { NestFactory } from '@nestjs/core';
import { AppModule } from './app.module.js';

void NestFactory.create(AppModule, { logger: ['error', 'warn'], forceCloseConnections: true }).then(async (app) => {
  await app.enableShutdownHooks().listen(0, '127.0.0.1');
  process.send!(await app.getUrl());
});
`;

async function sql(url, text) {
  const client = new pg.Client(url);
  await client.connect();
  await client.query(text).finally(() => client.end());
}

async function postgres(server, project) {
  const name = `audit_guide_${randomBytes(6).toString('hex')}`;
  await sql(server, `CREATE DATABASE ${name}`);
  symlinkSync(realpathSync('node_modules/pg'), join(project, 'node_modules/pg'), 'junction');
  const owner = Object.assign(new URL(server), { pathname: name }).href;
  return {
    module: block('class AppModule'),
    owner,
    user: Object.assign(new URL(owner), { username: name, password: 'choose one' }).href,
    grant: () => sql(owner, block('CREATE USER').replaceAll('shop_app', name)),
    async drop() {
      await sql(server, `DROP DATABASE ${name} WITH (FORCE)`);
      await sql(server, `DROP USER IF EXISTS ${name}`);
    },
  };
}

function sqlite() {
  const module = block('class AppModule').replace(
    /type: 'postgres',\s+url: (process\.env\.DATABASE_URL)/,
    "type: 'better-sqlite3', database: $1!",
  );
  return { module, owner: 'shop.sqlite', user: 'shop.sqlite', grant() {}, drop() {} };
}

async function visit(url, token) {
  const staff = { authorization: `Bearer ${token}` };
  const post = (path, body) => fetch(url + path, { method: 'POST', headers: staff, body });
  assert.equal((await post('/orders', new URLSearchParams({ email: 'ann@example.com' }))).status, 201);
  const { audit } = await (await fetch(`${url}/health`, { headers: staff })).json();
  assert.deepEqual([audit.status, audit.capture.triggers], ['up', []]);

  assert.equal((await fetch(`${url}/audit`)).status, 401);
  const link = url + (await (await post('/audit-link')).json()).url;
  const opened = await fetch(link, { redirect: 'manual' });
  const headers = { cookie: opened.headers.get('set-cookie').split(';')[0] };
  const page = await fetch(new URL(opened.headers.get('location'), link), { headers });
  assert.match(await page.text(), /<title>Audit trail/);
  const { value } = await (await fetch(`${url}/audit/api/entries?kind=change`, { headers })).json();
  assert.deepEqual(
    value.map(({ event, userId, newValues }) => [event, userId, newValues.email]),
    [['created', 'staff', 'ann@example.com']],
  );
  assert.equal((await fetch(link, { redirect: 'manual' })).status, 401);
}

/** Returns the name of the database that it ran on. */
export async function followProductionGuide(project) {
  const cwd = join(project, 'production');
  const server = process.env.AUDIT_TEST_POSTGRES_URL;
  const database = server ? await postgres(server, project) : sqlite();
  const env = { ...process.env, STAFF_TOKEN: randomBytes(16).toString('hex') };
  const options = (url) => ({ cwd, encoding: 'utf8', env: { ...env, DATABASE_URL: url } });
  const shell = (script, url) =>
    execFileSync('sh', ['-ec', script], { ...options(url), stdio: ['ignore', 'pipe', 'inherit'] });
  const withKeys = (script) => `set -a; . ./audit.env; set +a\n${script}`;
  let app;
  try {
    mkdirSync(join(cwd, 'src'), { recursive: true });
    writeFileSync(join(cwd, 'src/app.module.ts'), database.module);
    writeFileSync(join(cwd, 'src/main.ts'), MAIN);
    const compilerOptions = { rootDir: 'src', outDir: 'dist', skipLibCheck: true };
    writeFileSync(
      join(cwd, 'tsconfig.json'),
      JSON.stringify({ extends: '../tsconfig.json', compilerOptions }),
    );
    shell([block('keygen'), 'npx tsc', block('triggers install')].join('\n'), database.owner);
    await database.grant();

    const stdio = ['ignore', 'pipe', 'pipe', 'ipc'];
    app = spawn('sh', ['-ec', withKeys('exec node dist/main.js')], { ...options(database.user), stdio });
    let log = '';
    for (const stream of [app.stdout, app.stderr]) stream.on('data', (text) => (log += text));
    const closed = once(app, 'close');
    const [url] = await Promise.race([once(app, 'message'), closed]);
    assert.equal(typeof url, 'string', log);
    await visit(url, env.STAFF_TOKEN);
    app.kill();
    await closed;
    assert.equal(log, '');
    assert.notDeepEqual(readdirSync(join(cwd, 'checkpoints')), []);

    const said = shell(withKeys(block('audit-chain doctor')), database.user);
    assert.match(said, /^Nothing to mend in /);
    assert.match(said, /Keys: +from sequence 1\nCheckpoint: sequence \d/);
    return server ? 'PostgreSQL' : 'SQLite';
  } finally {
    app?.kill('SIGKILL');
    await database.drop();
  }
}
