import { randomBytes } from 'node:crypto';
import { chmod, mkdir, open, readFile, readdir, rename, stat, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { errorCode } from './store-errors.js';

// This is version 1 of the format. Every later release reads this version. Text is UTF-8 and hex is
// lower-case. Readers ignore JSON members and files that they do not know.
//
// The directory is created with mode 0750 (an existing one keeps its mode) and files with 0600.
//
// - `<SHA-256 of the key, in hex>`: one entry.
// - `index.json`: the keys, as last listed.
// - `.<process id>-<16 hex digits>.tmp`: a write in progress, renamed over its target when complete.
//
// A temporary file may be removed once its process is gone or it is an hour old. A writer that loses its
// temporary file writes it again.

const DIRECTORY_MODE = 0o750;
const FILE_MODE = 0o600;
const TEMPORARY_NAME = /^\.(\d+)-[0-9a-f]{16}\.tmp$/;
const ABANDONED_AFTER_MS = 60 * 60 * 1000;
const WRITE_ATTEMPTS = 3;

/** Whole-file operations that other processes, and a crash, see either completely or not at all. */
export class StoreDirectory {
  constructor(
    readonly path: string,
    private readonly durable: boolean,
  ) {}

  /** Makes the directory. One that exists keeps the mode its owner chose. */
  async create(): Promise<void> {
    const created = await mkdir(this.path, { recursive: true, mode: DIRECTORY_MODE });
    if (created !== undefined) await chmod(this.path, DIRECTORY_MODE);
  }

  pathOf(name: string): string {
    return join(this.path, name);
  }

  async list(): Promise<string[]> {
    return (await unlessMissing(readdir(this.path))) ?? [];
  }

  read(name: string): Promise<Buffer | undefined> {
    return unlessMissing(readFile(this.pathOf(name)));
  }

  async write(name: string, content: Uint8Array | string): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await this.replace(name, content);
      } catch (error) {
        // The directory was removed, or a process that cannot see ours took the temporary file for abandoned.
        if (errorCode(error) !== 'ENOENT' || attempt === WRITE_ATTEMPTS) throw error;
        await this.create();
      }
    }
  }

  async remove(name: string): Promise<void> {
    await unlessMissing(unlink(this.pathOf(name)));
  }

  /** Makes earlier writes and removals survive a power cut. */
  async sync(): Promise<void> {
    // Windows cannot flush a directory.
    if (!this.durable || process.platform === 'win32') return;
    const handle = await unlessMissing(open(this.path, 'r'));
    try {
      await handle?.sync();
    } catch (error) {
      // Nor can some network and virtual file systems.
      if (errorCode(error) !== 'EINVAL' && errorCode(error) !== 'ENOTSUP') throw error;
    } finally {
      await handle?.close();
    }
  }

  /** Removes those of `names` that are temporary files of writers that died. */
  async sweep(names: readonly string[]): Promise<void> {
    for (const name of names) {
      const pid = TEMPORARY_NAME.exec(name)?.[1];
      if (pid === undefined) continue;
      // Process ids are reused, so age has the last word.
      const file = await unlessMissing(stat(this.pathOf(name)));
      if (file && (!isRunning(Number(pid)) || Date.now() - file.mtimeMs > ABANDONED_AFTER_MS)) {
        await this.remove(name);
      }
    }
  }

  private async replace(name: string, content: Uint8Array | string): Promise<void> {
    const temporary = this.pathOf(`.${process.pid}-${randomBytes(8).toString('hex')}.tmp`);
    const handle = await open(temporary, 'wx', FILE_MODE);
    try {
      try {
        await handle.writeFile(content);
        if (this.durable) await handle.datasync();
      } finally {
        await handle.close();
      }
      await rename(temporary, this.pathOf(name));
    } catch (error) {
      await unlink(temporary).catch(() => undefined);
      throw error;
    }
  }
}

async function unlessMissing<T>(operation: Promise<T>): Promise<T | undefined> {
  try {
    return await operation;
  } catch (error) {
    if (errorCode(error) === 'ENOENT') return undefined;
    throw error;
  }
}

function isRunning(pid: number): boolean {
  try {
    // Signal 0 sends nothing: it only asks whether the process exists.
    return process.kill(pid, 0);
  } catch (error) {
    return errorCode(error) === 'EPERM';
  }
}
