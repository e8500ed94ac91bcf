import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { CallOrder } from './call-order.js';
import { decodeEntry, encodeEntry, entryName, isEntryName } from './entry-file.js';
import { ensureIndex, listKeys, writeIndex } from './key-index.js';
import { StoreDirectory } from './store-directory.js';
import { OfflineNotFoundError } from './store-errors.js';

/** Options of {@link OfflineStore.open}. */
export interface OfflineStoreOptions {
  /**
   * Whether each change is flushed to disk before its promise resolves. With `false`, writes are faster
   * and still atomic if the process dies, but a power cut can lose or damage the latest. Default: `true`.
   */
  durable?: boolean;
}

/**
 * Values by key, in a directory. Nothing expires. Writes are atomic, and any number of processes may
 * share the directory. Calls on one instance take effect in the order they were made. There is nothing
 * to close.
 *
 * - The process is killed during `set`: The key has its old value or its new one. The next `open` or `clear`
 *   removes the temporary file.
 * - The power is cut: Each change is flushed before its promise resolves. With `durable: false` it is not,
 *   and the latest entries may be lost or damaged.
 * - `index.json` is lost, damaged or behind: `keys()` is still right, and saves it again.
 * - An entry's file is damaged: `get` rejects with `OfflineStoreError`, code `damaged`, until the key is set
 *   or deleted.
 * - An entry is from a newer format: `get` rejects with code `unsupported_version`.
 * - The directory has other files and somebody else's `index.json`: `open` rejects with code `not_a_store`.
 */
export class OfflineStore {
  private readonly order = new CallOrder();

  private constructor(private readonly directory: StoreDirectory) {}

  /** Opens the store in `dir`, creating it if need be, and tidies up after writers that crashed. */
  static async open(dir: string | URL, options: OfflineStoreOptions = {}): Promise<OfflineStore> {
    // An empty path would resolve to the working directory.
    if (!dir)
      throw new TypeError('OfflineStore.open() was given no directory. Give a path like "./offline".');
    const path = resolve(typeof dir === 'string' ? dir : fileURLToPath(dir));
    const directory = new StoreDirectory(path, options.durable ?? true);
    await directory.create();
    const names = await directory.list();
    await ensureIndex(directory, names);
    // Leftovers do no harm, and a store on a read-only disk must still open.
    await directory.sweep(names).catch(() => undefined);
    return new OfflineStore(directory);
  }

  /** The absolute path of the store's directory. */
  get dir(): string {
    return this.directory.path;
  }

  /** Stores bytes, a string or JSON data under `key`, in place of any earlier value. Keys are not secret. */
  async set(key: string, value: unknown): Promise<void> {
    const name = nameOf(key);
    const content = encodeEntry(key, value);
    await this.order.forEntry(name, async () => {
      await this.directory.write(name, content);
      await this.directory.sync();
    });
  }

  /**
   * Gives what was stored under `key`: a `Buffer` for bytes, else the string or JSON data. `T` is not checked.
   *
   * @throws {OfflineNotFoundError} If there is no such key.
   * @throws {OfflineStoreError} If its file is damaged or comes from a newer release.
   */
  async get<T = unknown>(key: string): Promise<T> {
    const name = nameOf(key);
    const file = await this.order.forEntry(name, () => this.directory.read(name));
    if (!file) throw new OfflineNotFoundError(key);
    return decodeEntry(file, this.directory.pathOf(name)) as T;
  }

  /**
   * Removes `key`, if it is there. A deleted key's text stays in `index.json` until the next `keys()` or
   * `clear()`.
   */
  async delete(key: string): Promise<void> {
    const name = nameOf(key);
    await this.order.forEntry(name, async () => {
      await this.directory.remove(name);
      await this.directory.sync();
    });
  }

  /**
   * All keys, sorted, including those that other processes have set. Like `clear()`, it may miss what
   * another process writes meanwhile.
   */
  keys(): Promise<string[]> {
    return this.order.forAll(() => listKeys(this.directory));
  }

  /** Removes every key. Files that are not the store's stay. */
  clear(): Promise<void> {
    return this.order.forAll(async () => {
      const names = await this.directory.list();
      for (const name of names.filter(isEntryName)) await this.directory.remove(name);
      await this.directory.sweep(names);
      await writeIndex(this.directory, []);
      await this.directory.sync();
    });
  }
}

function nameOf(key: unknown): string {
  if (typeof key !== 'string') {
    throw new TypeError(`An offline key must be a string, not ${typeof key}. Convert it first.`);
  }
  // UTF-8 has no form for it, so two such keys could share a file.
  if (/\p{Surrogate}/u.test(key)) {
    throw new TypeError('An offline key holds half of a surrogate pair. Use well-formed text.');
  }
  return entryName(key);
}
