// Builds dist/esm and dist/cjs. With --if-stale, only if a source is newer than the last build.
// With --sample, the sample and no more than it needs, unchecked.
import { execFileSync } from 'node:child_process';
import { chmodSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import buildViewerPage from './build-viewer-page.mjs';

const DONE = 'dist/cjs/package.json';
const changed = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const sources = readdirSync('lib', { recursive: true, withFileTypes: true })
  .filter((file) => file.isFile() && !file.name.endsWith('.generated.ts'))
  .map((file) => join(file.parentPath, file.name));
const isFresh = [...sources, 'package.json', 'tsconfig.json'].every((path) => changed(path) < changed(DONE));

const isSample = process.argv.includes('--sample');
const tsc = (...args) =>
  execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '-p', ...args], { stdio: 'inherit' });

if (!(process.argv.includes('--if-stale') && isFresh)) {
  // Not on standard output, which `npm pack --json` needs for itself.
  console.error('Compiling the package.');
  rmSync('dist', { recursive: true, force: true });
  await buildViewerPage();
  tsc('tsconfig.json', ...(isSample ? ['--noCheck'] : []));
  chmodSync('dist/esm/cli/main.js', 0o755);
  if (!isSample) {
    // The same source has just been checked.
    tsc('tsconfig.cjs.json', '--noCheck');
    writeFileSync(DONE, '{ "type": "commonjs" }\n');
  }
}
if (isSample) {
  console.error('Compiling the sample.');
  tsc('sample', '--noCheck');
}
