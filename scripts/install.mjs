// Installs the dependencies, unless those of the lockfile are there. With --sample, only what the sample needs.
import { execSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';

const [major, minor] = process.versions.node.split('.').map(Number);
if (major < 20 || (major === 20 && minor < 19)) {
  console.error(`This is Node ${process.versions.node}. Install Node 20.19 or later.`);
  process.exit(1);
}

const read = (path) => (existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')) : undefined);
const { packages } = read('package-lock.json');
const { dependencies, devDependencies } = packages[''];
const isInstalled = (name) =>
  read(`node_modules/${name}/package.json`)?.version === packages[`node_modules/${name}`].version;

const FOR_THE_SAMPLE =
  /^(@nestjs\/(common|core|platform-express|typeorm)|@types\/node|better-sqlite3|esbuild|reflect-metadata|rxjs|typeorm|typescript)$/;
const FLAGS = '--include=dev --no-audit --no-fund --loglevel=error';

const isSample = process.argv.includes('--sample');
const tools = Object.entries(devDependencies).filter(([name]) => !isSample || FOR_THE_SAMPLE.test(name));
const wanted = { ...dependencies, ...Object.fromEntries(tools) };
const npm = (command, options) => execSync(`npm ${command} ${FLAGS}`, { stdio: 'inherit', ...options });

/** In a folder of its own, where npm keeps the lockfile's versions and drops the rest of it. */
function installForSample() {
  console.log(
    'Installing what the sample needs. If better-sqlite3 has to be compiled, this takes about a minute.',
  );
  const cwd = '.cache/sample-install';
  mkdirSync(cwd, { recursive: true });
  writeFileSync(`${cwd}/package.json`, JSON.stringify({ private: true, dependencies: wanted }));
  for (const file of ['package-lock.json', '.npmrc']) cpSync(file, `${cwd}/${file}`);
  // Optimising SQLite takes most of the time, and the sample does not need it.
  npm('install', { cwd, env: { CFLAGS: '-O0', CXXFLAGS: '-O0', JOBS: 'max', ...process.env } });
  rmSync('node_modules', { recursive: true, force: true });
  renameSync(`${cwd}/node_modules`, 'node_modules');
}

if (!Object.keys(wanted).every(isInstalled)) {
  if (isSample) installForSample();
  else {
    console.log('Installing dependencies. If better-sqlite3 has to be compiled, this takes two minutes.');
    npm('ci', { env: { JOBS: 'max', ...process.env } });
  }
}
