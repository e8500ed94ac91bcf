import { randomBytes } from 'node:crypto';
import { access, constants, rename, stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import type { EntryRow } from '../../entry/entry-row.js';
import { AuditError, AuditSetupError, messageOf } from '../../entry/errors.js';
import { StoreDirectory } from '../../offline/store/store-directory.js';
import { errorCode } from '../../storage/dialect.js';
import { spoolHeader, spoolText } from './spool-format.js';

/** `<trail>-<time>-<unique>-<entries>.jsonl`, and `.rejected` after that once it is set aside. */
const FILE_NAME = /^([0-9a-f]{16})-(\d{13})-[0-9a-f]+-(\d{1,9})\.jsonl(\.rejected)?$/;
const TEMPORARY_NAME = /^\.\d+-[0-9a-f]+\.tmp$/;
const REJECTED = '.rejected';
/** No write takes this long, so its process is dead. A process id would not tell: containers share them. */
const ABANDONED_AFTER_MS = 60_000;
const ORPHANED_AFTER_MS = 24 * 60 * 60 * 1000;
/** What even the smallest file takes on disk. */
const BLOCK = 4096;

export interface SpoolFile {
  name: string;
  entries: number;
  /** When the queue came to know of these entries, by its own count. */
  ticket: number;
}

const onDisk = (bytes: number): number => Math.ceil(bytes / BLOCK) * BLOCK;

/**
 * One trail's files in the spool directory. A file never changes, and nobody owns it: any process
 * may store its entries, because storing them twice does nothing.
 */
export class Spool {
  /** The files to store, oldest first. */
  readonly waiting = new Map<string, SpoolFile>();
  /** The entries in those, and in the files that are left to another process. */
  entries = 0;
  private readonly directory: StoreDirectory;
  /** Every file of this trail, set aside or not. */
  private readonly known = new Map<string, { bytes: number; entries: number }>();
  private bytes = 0;
  private written = 0;

  constructor(
    path: string,
    readonly trail: string,
    private readonly mostBytes: number,
  ) {
    this.directory = new StoreDirectory(resolve(path), true);
  }

  /** Returns the names of files that look forgotten: set aside, or long left by another trail. */
  async open(): Promise<{ rejected: string[]; orphaned: string[] }> {
    const { directory } = this;
    try {
      await directory.create();
      await access(directory.path, constants.R_OK | constants.W_OK | constants.X_OK);
      await this.scan(0);
    } catch (error) {
      throw new AuditSetupError(
        `"spoolDir" cannot be used: ${messageOf(error)}. Name a directory that this process may write to.`,
        { cause: error },
      );
    }
    const orphaned = (await directory.list()).filter((name) => {
      const [, trail, time, , rejected] = FILE_NAME.exec(name) ?? [];
      return trail !== this.trail && !rejected && Date.now() - Number(time) > ORPHANED_AFTER_MS;
    });
    return { rejected: [...this.known.keys()].filter((name) => name.endsWith(REJECTED)), orphaned };
  }

  /** Catches up with what other processes have added and removed. */
  async scan(ticket: number): Promise<void> {
    const gone = new Set(this.known.keys());
    for (const listed of (await this.directory.list()).sort()) {
      const name = TEMPORARY_NAME.test(listed) ? await this.adopt(listed) : listed;
      if (gone.delete(name) || FILE_NAME.exec(name)?.[1] !== this.trail) continue;
      const file = await stat(this.pathOf(name)).catch(() => undefined);
      if (file?.isFile()) this.note(name, file.size, ticket);
    }
    for (const name of gone) this.drop(name);
  }

  /** Resolves once the entries would survive a power cut. Returns the file's path. */
  async write(rows: readonly EntryRow[], ticket: number | 'rejected'): Promise<string> {
    const text = spoolText(this.trail, rows);
    const bytes = Buffer.byteLength(text);
    if (this.bytes + onDisk(bytes) > this.mostBytes) {
      throw new AuditError(`it has reached limits.spoolBytes (${this.mostBytes})`);
    }
    const name = this.newName(rows.length) + (ticket === 'rejected' ? REJECTED : '');
    await this.directory.write(name, text);
    await this.directory.sync();
    this.note(name, bytes, ticket === 'rejected' ? 0 : ticket);
    return this.pathOf(name);
  }

  /** Undefined if another process has dealt with the file. */
  async read(name: string): Promise<string | undefined> {
    return (await this.directory.read(name))?.toString();
  }

  async remove(name: string): Promise<void> {
    await this.directory.remove(name);
    this.drop(name);
  }

  /** Returns the new path; undefined if another process was first. */
  async setAside(name: string): Promise<string | undefined> {
    const moved = await this.move(name, name + REJECTED);
    if (moved) this.note(name + REJECTED, this.known.get(name)?.bytes ?? 0, 0);
    this.drop(name);
    return moved ? this.pathOf(name + REJECTED) : undefined;
  }

  /** This process will not try the file again. */
  leave(name: string): void {
    this.waiting.delete(name);
  }

  pathOf(name: string): string {
    return this.directory.pathOf(name);
  }

  /** Gives a name to the file that a process of this trail died writing. It may well be complete. */
  private async adopt(temporary: string): Promise<string> {
    const file = await stat(this.pathOf(temporary)).catch(() => undefined);
    if (!file || Date.now() - file.mtimeMs < ABANDONED_AFTER_MS) return temporary;
    const text = await this.read(temporary).catch(() => undefined);
    const header = spoolHeader(text ?? '');
    if (text === undefined || (header && header.trail !== this.trail)) return temporary;
    const name = this.newName(Number.isInteger(header?.entries) ? header!.entries : 1);
    return (await this.move(temporary, name)) ? name : temporary;
  }

  private async move(from: string, to: string): Promise<boolean> {
    try {
      await rename(this.pathOf(from), this.pathOf(to));
      return true;
    } catch (error) {
      if (errorCode(error) === 'ENOENT') return false;
      throw error;
    }
  }

  private newName(entries: number): string {
    const unique = (this.written++ % 2 ** 32).toString(16).padStart(8, '0') + randomBytes(6).toString('hex');
    return `${this.trail}-${String(Date.now()).padStart(13, '0')}-${unique}-${entries}.jsonl`;
  }

  private note(name: string, bytes: number, ticket: number): void {
    this.drop(name);
    const [, , , count, rejected] = FILE_NAME.exec(name)!;
    const entries = rejected ? 0 : Number(count);
    this.known.set(name, { bytes: onDisk(bytes), entries });
    this.bytes += onDisk(bytes);
    this.entries += entries;
    if (!rejected) this.waiting.set(name, { name, entries, ticket });
  }

  private drop(name: string): void {
    const file = this.known.get(name);
    if (!file) return;
    this.bytes -= file.bytes;
    this.entries -= file.entries;
    this.known.delete(name);
    this.waiting.delete(name);
  }
}
