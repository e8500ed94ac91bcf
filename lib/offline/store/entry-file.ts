// The name and the bytes of an entry's file.
//
// One line of JSON, a line feed, then the payload up to the end of the file. `set('a', { n: 1 })` writes:
//
// ```text
// {"format":"offline-store-entry","version":1,"key":"a","type":"json","sha256":"2bfd14f43d17fc7cea24e0917a8879b4b2f880b8baeec1b9d90fbaad655e71bd"}
// {"n":1}
// ```
//
// `type` is `json` or `bytes`, and `sha256` is that of the payload. An entry is valid if its key hashes to
// the file's name and its payload to `sha256`. All versions keep this first line with `format`, `version`
// and `key`, so any release can list any store.
import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { basename } from 'node:path';
import { types } from 'node:util';
import { OfflineStoreError, errorCode } from './store-errors.js';

const FORMAT = 'offline-store-entry';
const VERSION = 1;
const NEWLINE = 0x0a;

interface Header {
  format: string;
  version: number;
  key: string;
  type?: unknown;
  sha256?: unknown;
}

/** The name of the file that holds a key. */
export function entryName(key: string): string {
  return sha256(key);
}

/** Whether a file is named like an entry. */
export function isEntryName(name: string): boolean {
  return /^[0-9a-f]{64}$/.test(name);
}

/** The whole content of an entry's file. It shares no memory with `value`. */
export function encodeEntry(key: string, value: unknown): Buffer {
  const bytes = asBytes(value);
  const payload = bytes ?? Buffer.from(toJson(value));
  const type = bytes ? 'bytes' : 'json';
  const header: Header = { format: FORMAT, version: VERSION, key, type, sha256: sha256(payload) };
  return Buffer.concat([Buffer.from(`${JSON.stringify(header)}\n`), payload]);
}

/** The value in an entry's file, once it has passed every check. */
export function decodeEntry(file: Buffer, path: string): unknown {
  const damaged = (cause: string): OfflineStoreError =>
    new OfflineStoreError('damaged', `Offline entry "${path}" is damaged: ${cause}. Set or delete its key.`);

  const end = file.indexOf(NEWLINE);
  const header = end === -1 ? undefined : parseHeader(file.subarray(0, end), path);
  if (!header) throw damaged('its header is unreadable or is that of another key');
  if (header.version !== VERSION) {
    throw new OfflineStoreError(
      'unsupported_version',
      `Offline entry "${path}" has format version ${header.version}, and this release reads version ` +
        `${VERSION}. Upgrade the package.`,
    );
  }
  const payload = file.subarray(end + 1);
  if (sha256(payload) !== header.sha256) throw damaged('its content does not match its checksum');
  if (header.type === 'bytes') return payload;
  const value = header.type === 'json' ? parseJson(payload) : undefined;
  if (value === undefined) throw damaged('its content is not of the type that its header states');
  return value;
}

/** Reads an entry's key without loading its value; `undefined` if the file is gone or has no valid header. */
export async function readEntryKey(path: string): Promise<string | undefined> {
  const chunks: Buffer[] = [];
  try {
    for await (const chunk of createReadStream(path, { highWaterMark: 4096 }) as AsyncIterable<Buffer>) {
      const end = chunk.indexOf(NEWLINE);
      if (end !== -1) return parseHeader(Buffer.concat([...chunks, chunk.subarray(0, end)]), path)?.key;
      chunks.push(chunk);
    }
  } catch (error) {
    if (errorCode(error) !== 'ENOENT' && errorCode(error) !== 'EISDIR') throw error;
  }
  return undefined;
}

function parseHeader(line: Buffer, path: string): Header | undefined {
  const header = parseJson(line) as Partial<Header> | null | undefined;
  const valid =
    header?.format === FORMAT &&
    Number.isInteger(header.version) &&
    typeof header.key === 'string' &&
    entryName(header.key) === basename(path);
  return valid ? (header as Header) : undefined;
}

function parseJson(bytes: Buffer): unknown {
  try {
    return JSON.parse(bytes.toString('utf8'));
  } catch {
    return undefined;
  }
}

function asBytes(value: unknown): Uint8Array | undefined {
  if (ArrayBuffer.isView(value)) return new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
  return types.isAnyArrayBuffer(value) ? new Uint8Array(value) : undefined;
}

function toJson(value: unknown): string {
  try {
    const json = JSON.stringify(value, (_name, part: unknown) => {
      // JSON would turn each of these into {} without a word.
      if (types.isMap(part) || types.isSet(part)) throw new TypeError('it holds a Map or a Set');
      if (types.isPromise(part)) throw new TypeError('it holds a promise that was not awaited');
      return part;
    }) as string | undefined;
    if (json === undefined) throw new TypeError(`JSON has no form for ${typeof value}`);
    return json;
  } catch (cause) {
    const reason = types.isNativeError(cause) ? cause.message : String(cause);
    throw new TypeError(`The value cannot be stored: ${reason}. Give bytes, a string or JSON data.`, {
      cause,
    });
  }
}

function sha256(data: string | Uint8Array): string {
  return createHash('sha256').update(data).digest('hex');
}
