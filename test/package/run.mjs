// Installs the packed package into new Nest projects outside the checkout, and follows the README's quick start
// and the production guide there.
// node test/package/run.mjs [esm] [cjs] [--git]
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';
import { followProductionGuide } from './production.mjs';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { git: { type: 'boolean' } },
});
// The checkout's npm settings must not hide a conflict of peers from the projects.
delete process.env.npm_config_legacy_peer_deps;
const run = (cwd, command, ...args) =>
  execFileSync(command, args, { cwd, encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] });
const [, quickStart] = /```ts\n(.*?)```/s.exec(readFileSync('README.md', 'utf8'));
const folder = mkdtempSync(join(tmpdir(), 'audit-package-'));

function pack() {
  const [{ filename, files }] = JSON.parse(
    run('.', 'npm', 'pack', '--json', '--ignore-scripts', '--pack-destination', folder),
  );
  const needed =
    /^(README\.md|LICENSE|package\.json|docs\/(reference\/)?[\w-]+\.md|dist\/(esm|cjs)\/.+\.(js|d\.ts|json))$/;
  assert.deepEqual(
    files.map(({ path }) => path).filter((path) => !needed.test(path)),
    [],
  );
  const tarball = join(folder, filename);
  console.log(
    run('.', 'npx', 'publint', '--strict', tarball),
    run('.', 'npx', 'attw', '--format', 'table-flipped', '--no-color', tarball),
  );
  return tarball;
}

async function tryProject(name, source) {
  const project = join(folder, name);
  cpSync(join('test/package', name), project, { recursive: true });
  cpSync('test/package/scenario.ts', join(project, 'src/scenario.ts'));
  writeFileSync(join(project, 'src/app.module.ts'), quickStart);
  run(project, 'npm', 'install', '--include=dev', '--no-audit', '--no-fund', '--loglevel=error', source);
  // Compiling the driver again would take minutes.
  for (const module of ['better-sqlite3', 'bindings', 'file-uri-to-path']) {
    cpSync(join('node_modules', module), join(project, 'node_modules', module), { recursive: true });
  }
  for (const optional of [
    'pg',
    'mysql2',
    'axios',
    'graphql',
    'bullmq',
    'fastify',
    '@nestjs/terminus',
    '@types/express',
  ]) {
    assert.ok(!existsSync(join(project, 'node_modules', optional)), `${optional} was installed.`);
  }
  run(project, 'npm', 'test');
  const verdict = JSON.parse(run(project, 'npx', 'audit-chain', 'verify', 'sqlite:shop.sqlite', '--json'));
  assert.deepEqual([verdict.valid, verdict.checked > 0], [true, true]);
  const database = await followProductionGuide(project);
  const version = (module) =>
    JSON.parse(readFileSync(join(project, 'node_modules', module, 'package.json'))).version;
  console.log(
    `${name}: Nest ${version('@nestjs/core')} and TypeORM ${version('typeorm')} passed, in production on ${database}.`,
  );
}

try {
  const source = values.git ? `git+${pathToFileURL(resolve('.'))}` : pack();
  for (const name of positionals.length ? positionals : ['esm', 'cjs']) await tryProject(name, source);
} finally {
  rmSync(folder, { recursive: true, force: true });
}
