import { execFileSync, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { build } from 'esbuild';
import { startScript } from '../support/processes.js';

const COMMIT = '33d982d';
const CACHE = fileURLToPath(new URL('../../.cache', import.meta.url));

/** A shallow clone or an archive lacks the commit. In CI, that is a failure and not a skip. */
export const HAS_RELEASE = !!process.env.CI || spawnSync('git', ['cat-file', '-e', COMMIT]).status === 0;

/** The last release, built from the repository's history. The result starts instance.script.ts on it. */
export function useLastRelease() {
  let folder: string;
  beforeAll(async () => {
    // Inside the project, where the bundle finds its dependencies.
    mkdirSync(CACHE, { recursive: true });
    folder = mkdtempSync(join(CACHE, 'release-'));
    const cwd = execFileSync('git', ['rev-parse', '--show-toplevel'], { encoding: 'utf8' }).trim();
    execFileSync('git', ['archive', '-o', join(folder, 'source.tar'), COMMIT, 'lib', 'tsconfig.json'], {
      cwd,
    });
    execFileSync('tar', ['-xf', 'source.tar'], { cwd: folder });
    await build({
      entryPoints: [join(folder, 'lib/index.ts')],
      outfile: join(folder, 'bundle.mjs'),
      bundle: true,
      packages: 'external',
      platform: 'node',
      format: 'esm',
    });
  });
  afterAll(() => rmSync(folder, { recursive: true, force: true }));

  return async () => {
    const { child, ended } = startScript(
      new URL('./instance.script.ts', import.meta.url),
      [pathToFileURL(join(folder, 'bundle.mjs')).href],
      { stdio: ['ignore', 'pipe', 'pipe', 'ipc'] },
    );
    async function answer() {
      const died = ended.then(({ stderr }) => Promise.reject(new Error(`The release ended: ${stderr}`)));
      const [{ result }] = await Promise.race([once(child, 'message'), died]);
      return result;
    }
    await answer();
    return {
      /** One at a time. */
      call(method: string, ...args: unknown[]) {
        child.send([method, ...args]);
        return answer();
      },
      async stop() {
        child.kill('SIGKILL');
        await ended;
      },
    };
  };
}
