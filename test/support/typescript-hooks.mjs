// Lets a child process run the TypeScript of lib/ and test/ the way Jest does.
import { createHash, randomUUID } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import jest from '../../jest.config.js';

const [, swcOptions] = jest.transform['\\.ts$'];
const require = createRequire(import.meta.url);
const compiler = JSON.stringify([require('@swc/core/package.json').version, swcOptions]);
const cache = new URL('../../.cache/typescript/', import.meta.url);

/** The tests start hundreds of processes, which share what any of them has compiled. */
function compile(source) {
  const file = new URL(createHash('sha256').update(compiler).update(source).digest('hex'), cache);
  if (existsSync(file)) return readFileSync(file, 'utf8');
  const { code } = require('@swc/core').transformSync(source, swcOptions);
  // Another process may be reading, and this one may be killed.
  const draft = new URL(randomUUID(), cache);
  mkdirSync(cache, { recursive: true });
  writeFileSync(draft, code);
  renameSync(draft, file);
  return code;
}

export function resolve(specifier, context, next) {
  const own = /^nestjs-audit-chain(\/.+)?$/.exec(specifier);
  if (own) return next(new URL(`../../lib${own[1] ?? ''}/index.ts`, import.meta.url).href, context);
  if (/^\.\.?\/.*\.js$/.test(specifier) && context.parentURL?.endsWith('.ts')) {
    const source = new URL(specifier.replace(/\.js$/, '.ts'), context.parentURL);
    if (existsSync(source)) return next(source.href, context);
  }
  return next(specifier, context);
}

export function load(url, context, next) {
  if (!url.endsWith('.ts')) return next(url, context);
  return { format: 'module', source: compile(readFileSync(new URL(url), 'utf8')), shortCircuit: true };
}
