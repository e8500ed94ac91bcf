import { spawn, spawnSync } from 'node:child_process';
import type { ChildProcess } from 'node:child_process';
import {
  copyFileSync,
  mkdirSync,
  mkdtempSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { jest } from '@jest/globals';
import { build } from 'esbuild';
import { KEY } from '../chain/export/export-support.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const KEYS = { AUDIT_CHAIN_KEYS: JSON.stringify([KEY]) };

/** util-linux's `script` gives a command a real pseudo-terminal. */
export const HAS_TERMINAL = /util-linux/.test(String(spawnSync('script', ['--version']).stdout));

// A test starts up to seven processes in turn, each of which loads TypeORM and Nest.
jest.setTimeout(180_000);

type Env = Record<string, string>;

function watch(child: ChildProcess) {
  const output = { stdout: '', stderr: '' };
  child.stdout!.setEncoding('utf8').on('data', (text) => (output.stdout += text));
  child.stderr!.setEncoding('utf8').on('data', (text) => (output.stderr += text));
  const ended = new Promise<typeof output & { code: number | null }>((resolve) =>
    child.on('close', (code) => resolve({ ...output, code })),
  );
  return { child, output, ended };
}

/**
 * The command, installed in a folder of its own and run there by plain Node. It is compiled once,
 * because a loader would take longer than most commands do. With `packages`, only those are installed.
 */
export function useCli(packages?: string[]) {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'audit-cli-')));
  const main = join(folder, 'bin', 'main.js');
  const options = (env: Env) => ({ cwd: folder, env: { PATH: process.env.PATH, TERM: 'xterm', ...env } });

  beforeAll(async () => {
    copyFileSync(join(ROOT, 'package.json'), join(folder, 'package.json'));
    if (packages) mkdirSync(join(folder, 'node_modules'));
    for (const name of packages ?? ['']) {
      symlinkSync(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name), 'junction');
    }
    await build({
      entryPoints: [join(ROOT, 'lib/cli/main.ts')],
      outdir: join(folder, 'bin'),
      bundle: true,
      splitting: true,
      packages: 'external',
      platform: 'node',
      format: 'esm',
    });
  });
  afterAll(() => rmSync(folder, { recursive: true, force: true }));

  const start = (args: string[], env: Env = {}) =>
    watch(spawn(process.execPath, [main, ...args], options(env)));
  const run = (args: string[], env?: Env) => start(args, env).ended;
  return {
    folder,
    start,
    run,
    path: (name: string) => join(folder, name),
    write(name: string, content: string | Buffer) {
      writeFileSync(join(folder, name), content);
      return name;
    },
    /** The exit code, and the members of what `--json` printed. */
    async json(args: string[], env?: Env) {
      const { code, stdout } = await run([...args, '--json'], env);
      return { code, ...JSON.parse(stdout) };
    },
    /** All that the terminal shows is in `stdout`. */
    onTerminal(args: string[], env: Env = {}) {
      const line = [process.execPath, main, ...args].map((word) => `'${word.replaceAll("'", "'\\''")}'`);
      return watch(spawn('script', ['-qec', `exec ${line.join(' ')}`, '/dev/null'], options(env)));
    },
  };
}

/** What a run that could not do its work looks like. */
export const refusal = (cause: RegExp) => ({ code: 2, stdout: '', stderr: expect.stringMatching(cause) });
