// index.json only remembers which key each file name stands for. A name is the hash of its key, so an
// index can be incomplete but never misleading, and the directory listing shows what it lacks. That is
// why writers need no lock and never rewrite it, which would make filling the store quadratic.
//
// ```json
// { "format": "offline-store-index", "version": 1, "keys": ["a", "b"] }
// ```
//
// The entry files are the truth, and `set` and `delete` do not touch the index. `keys()` lists the
// directory, takes from the index each key whose file is there, reads the first line of any other entry, and
// saves the index if it changed. An index that is unreadable or of another version is rebuilt.
import { entryName, isEntryName, readEntryKey } from './entry-file.js';
import type { StoreDirectory } from './store-directory.js';
import { OfflineStoreError } from './store-errors.js';

const INDEX = 'index.json';
const FORMAT = 'offline-store-index';
const VERSION = 1;
const PARALLEL_READS = 16;

/** Gives the store's keys, sorted, and saves the index again if it was behind. */
export async function listKeys(directory: StoreDirectory): Promise<string[]> {
  const indexed = await readIndex(directory);
  const keyByName = new Map(indexed?.map((key) => [entryName(key), key]));

  const keys: string[] = [];
  const unknown: string[] = [];
  for (const name of new Set((await directory.list()).filter(isEntryName))) {
    const key = keyByName.get(name);
    if (key === undefined) unknown.push(name);
    else keys.push(key);
  }
  for (let start = 0; start < unknown.length; start += PARALLEL_READS) {
    const names = unknown.slice(start, start + PARALLEL_READS);
    const found = await Promise.all(names.map((name) => readEntryKey(directory.pathOf(name))));
    keys.push(...found.filter((key) => key !== undefined));
  }
  keys.sort();

  if (indexed?.length !== keys.length || keys.some((key, at) => key !== indexed[at])) {
    // The answer is right without it, so a full or read-only disk must not fail the call.
    await writeIndex(directory, keys).catch(() => undefined);
  }
  return keys;
}

/** Rebuilds a lost or damaged index, unless the file seems to be somebody else's. */
export async function ensureIndex(directory: StoreDirectory, names: readonly string[]): Promise<void> {
  if (await readIndex(directory)) return;
  const hasOtherFiles = names.some((name) => name !== INDEX && !name.startsWith('.'));
  if (names.includes(INDEX) && hasOtherFiles && !names.some(isEntryName)) {
    throw new OfflineStoreError(
      'not_a_store',
      `"${directory.path}" holds other files and an ${INDEX} that is not an offline store's, which ` +
        'would be overwritten. Give the store a directory of its own.',
    );
  }
  await listKeys(directory);
}

/** Replaces the index. */
export function writeIndex(directory: StoreDirectory, keys: readonly string[]): Promise<void> {
  return directory.write(INDEX, `${JSON.stringify({ format: FORMAT, version: VERSION, keys })}\n`);
}

async function readIndex(directory: StoreDirectory): Promise<string[] | undefined> {
  try {
    const file = await directory.read(INDEX);
    if (!file) return undefined;
    const { format, version, keys } = JSON.parse(file.toString('utf8')) as Record<string, unknown>;
    if (format !== FORMAT || version !== VERSION || !Array.isArray(keys)) return undefined;
    return keys.every((key) => typeof key === 'string') ? keys : undefined;
  } catch {
    return undefined;
  }
}
