import { createHmac, createSecretKey, type KeyObject } from 'node:crypto';
import { sha256 } from './sha256.js';

/** A secret for HMAC-SHA-256. Its id is stored with every entry and link that it made. */
export interface ChainKey {
  id: string;
  secret: string | Uint8Array;
}

export type Hasher = (text: string) => string;

/** The first key writes; all verify. With no key, hashes are plain SHA-256. */
export class Keyring {
  readonly writeKeyId: string | null;
  readonly write: Hasher;
  readonly #hashers = new Map<string, Hasher>();

  constructor(keys: readonly ChainKey[] = []) {
    for (const { id, secret } of keys) {
      const key: KeyObject = createSecretKey(Buffer.from(secret));
      this.#hashers.set(id, (text) => createHmac('sha256', key).update(text).digest('hex'));
    }
    this.writeKeyId = keys[0]?.id ?? null;
    this.write = this.hasher(this.writeKeyId)!;
  }

  /** Undefined if the key is not in the ring. */
  hasher(keyId: string | null): Hasher | undefined {
    return keyId === null ? sha256 : this.#hashers.get(keyId);
  }
}
