// The bytes of a saved response, in version 1 of the format. They are encrypted because servers
// repeat credentials where no filter would find them all: in next-page links, redirects and headers.
//
// `offlineFetch` derives two values from a request:
//
// ```text
// identity  = JSON.stringify([partition, url, redirect, headers])
// derive(p) = HMAC-SHA-256(secret, "offline-fetch/1 " + p + "\n" + identity)
//
// store key      = "GET " + origin + " " + hex(derive("name"))
// encryption key = derive("cipher")
// ```
//
// `partition` and `secret` are empty if not set. `url` and `origin` are serialised as the WHATWG URL
// standard says, without the fragment. `redirect` is `follow` unless the request says otherwise. `headers`
// is the `[name, value]` pairs in the order and form that `Headers` yields them, less those left out of the
// key.
//
// The value is a `bytes` entry:
//
// - 1 byte: the version, `0x01`.
// - 12 bytes: a random nonce.
// - Any number of bytes: AES-256-GCM ciphertext, with no additional data.
// - 16 bytes: the authentication tag.
//
// The plaintext is one line of JSON, a line feed, then the body. The JSON has `savedAt` (ISO 8601),
// `status`, `statusText`, `url`, `redirected` and `headers` (`[name, value]` pairs).
import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { OfflineStoreError } from '../store/store-errors.js';
import type { KeyedRequest } from './request-key.js';
import { buildResponse, type ResponseHead } from './response-body.js';

/** Says how old a response from the store is. */
export interface OfflineInfo {
  /** When the response was received. */
  savedAt: Date;
  /** Milliseconds since then. */
  ageMs: number;
}

interface SavedHead extends ResponseHead {
  savedAt: string;
}

const VERSION = 1;
const CIPHER = 'aes-256-gcm';
const NONCE_BYTES = 12;
const TAG_BYTES = 16;

const CACHE_HEADER = 'x-offline-cache';
const SAVED_AT_HEADER = 'x-offline-saved-at';

// Cookies must not be set again later. The rest describe a transfer that is over: the body is decoded.
const UNSAVED_HEADERS = new Set([
  'set-cookie',
  'set-cookie2',
  'connection',
  'content-encoding',
  'content-length',
  'keep-alive',
  'transfer-encoding',
]);

/** Gives the age of a response that `offlineFetch` served from its store, and `null` for a live one. */
export function offlineInfo(response: Pick<Response, 'headers'>): OfflineInfo | null {
  const savedAt = new Date(response.headers.get(SAVED_AT_HEADER) ?? NaN);
  if (response.headers.get(CACHE_HEADER) !== 'hit' || Number.isNaN(savedAt.getTime())) return null;
  return { savedAt, ageMs: ageOf(savedAt) };
}

/** The value to store for a response. */
export function packResponse(response: Response, body: Uint8Array, request: KeyedRequest): Buffer {
  const head: SavedHead = {
    // A response that is itself a copy, from a proxy or an inner offlineFetch, gets no younger.
    savedAt: (offlineInfo(response)?.savedAt ?? new Date()).toISOString(),
    status: response.status,
    statusText: response.statusText,
    url: response.url,
    redirected: response.redirected,
    headers: [...response.headers].filter(([name]) => !UNSAVED_HEADERS.has(name)),
  };
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv(CIPHER, request.cipherKey, nonce);
  const encrypted = [cipher.update(`${JSON.stringify(head)}\n`, 'utf8'), cipher.update(body), cipher.final()];
  return Buffer.concat([Buffer.of(VERSION), nonce, ...encrypted, cipher.getAuthTag()]);
}

/** The response in a stored value, marked as a copy. */
export function unpackResponse(value: unknown, request: KeyedRequest): Response {
  const plain = decrypt(value, request);
  const end = plain.indexOf('\n');
  const head = JSON.parse(plain.toString('utf8', 0, end)) as SavedHead;

  const headers = new Headers(head.headers);
  headers.set(CACHE_HEADER, 'hit');
  headers.set(SAVED_AT_HEADER, head.savedAt);
  headers.set('age', String(Math.floor(ageOf(new Date(head.savedAt)) / 1000)));
  return buildResponse(plain.subarray(end + 1), { ...head, headers });
}

function decrypt(value: unknown, { cipherKey, storeKey }: KeyedRequest): Buffer {
  const bytes = ArrayBuffer.isView(value)
    ? Buffer.from(value.buffer, value.byteOffset, value.byteLength)
    : Buffer.alloc(0);
  if ((bytes[0] ?? 0) > VERSION) {
    throw new OfflineStoreError(
      'unsupported_version',
      `The saved response "${storeKey}" has format version ${bytes[0]}, and this release reads version ` +
        `${VERSION}. Upgrade the package.`,
    );
  }
  try {
    const nonce = bytes.subarray(1, 1 + NONCE_BYTES);
    const decipher = createDecipheriv(CIPHER, cipherKey, nonce, { authTagLength: TAG_BYTES });
    decipher.setAuthTag(bytes.subarray(-TAG_BYTES));
    return Buffer.concat([decipher.update(bytes.subarray(1 + NONCE_BYTES, -TAG_BYTES)), decipher.final()]);
  } catch {
    throw new OfflineStoreError(
      'damaged',
      `The saved response "${storeKey}" was altered or belongs to another request. Fetch it again when online.`,
    );
  }
}

// The clock may have been set back since.
function ageOf(savedAt: Date): number {
  return Math.max(0, Date.now() - savedAt.getTime());
}
