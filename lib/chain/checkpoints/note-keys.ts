import { createHash, createPrivateKey, createPublicKey, randomBytes, sign, verify } from 'node:crypto';
import type { KeyObject } from 'node:crypto';
import { AuditError } from '../../entry/errors.js';

/** A key pair in the text encodings of Go's `golang.org/x/mod/sumdb/note`. */
export interface CheckpointKeys {
  /** `PRIVATE+KEY+<name>+<id>+<base64>`. A secret: whoever has it can sign checkpoints. */
  signerKey: string;
  /** `<name>+<id>+<base64>`. Public: give it to everyone who verifies. */
  verifierKey: string;
}

/** The public half of a key. */
export interface NoteVerifier {
  readonly name: string;
  /** Eight lower-case hex digits. With the name, it tells which key made a signature. */
  readonly keyId: string;
  /** The key as text, as {@link parseVerifierKey} reads it. */
  readonly verifierKey: string;
  verify(message: Uint8Array, signature: Uint8Array): boolean;
}

/** The secret half of a key. The secret is in no property, so logging a signer does not reveal it. */
export interface NoteSigner {
  readonly name: string;
  readonly keyId: string;
  /** Verifies what this signer signs. */
  readonly verifier: NoteVerifier;
  sign(message: Uint8Array): Uint8Array;
}

/** A key or a key name cannot be used. The message quotes no part of it, as it may be a secret. */
export class NoteKeyError extends AuditError {
  override readonly name = 'NoteKeyError';
  readonly code = 'invalid_key';
}

type Role = 'signer' | 'verifier';

interface KeyFields {
  name: string;
  keyId: string;
  /** The seed of a signer key, or the public key of a verifier key. */
  bytes: Buffer;
}

const SIGNER_PREFIX = 'PRIVATE+KEY+';
const ED25519 = Buffer.of(0x01);
const KEY_BYTES = 32;

// node:crypto imports no raw keys. These are the fixed DER wrappers of RFC 8410.
const PKCS8_PREFIX = Buffer.from('302e020100300506032b657004220420', 'hex');
const SPKI_PREFIX = Buffer.from('302a300506032b6570032100', 'hex');

/**
 * Makes a new Ed25519 key pair for signing checkpoints.
 *
 * @param name Appears in every signature. A URL without its scheme is usual: `example.com/audit`.
 */
export function generateCheckpointKeys(name: string): CheckpointKeys {
  checkName(name);
  const seed = randomBytes(KEY_BYTES);
  const { keyId, verifierKey } = createSigner(name, seed).verifier;
  return { signerKey: SIGNER_PREFIX + encodeKey({ name, keyId, bytes: seed }), verifierKey };
}

/**
 * The verifier key for an Ed25519 public key that is kept elsewhere, as for `chain.checkpoints.signer`.
 *
 * @param publicKey In PEM, in DER (SPKI), or its 32 bytes.
 */
export function verifierKeyFor(name: string, publicKey: string | Uint8Array): string {
  checkName(name);
  const bytes = ed25519Bytes(publicKey);
  if (bytes) return createVerifier(name, bytes).verifierKey;
  throw new NoteKeyError(
    'The public key is not an Ed25519 key in PEM, in DER or as 32 bytes. No other type can sign checkpoints.',
  );
}

function ed25519Bytes(given: string | Uint8Array): Buffer | undefined {
  try {
    const bytes = Buffer.from(given);
    if (typeof given !== 'string' && bytes.length === KEY_BYTES) return bytes;
    const key = createPublicKey(
      bytes.includes('-----BEGIN') ? bytes : { key: bytes, format: 'der', type: 'spki' },
    );
    return key.asymmetricKeyType === 'ed25519' ? rawPublicKey(key) : undefined;
  } catch {
    return undefined;
  }
}

function checkName(name: string): void {
  // A byte order mark is legal in a name, but would be trimmed off the key when that is read.
  if (typeof name !== 'string' || !isKeyName(name) || /[\p{Cc}\uFEFF]/u.test(name)) {
    throw new NoteKeyError(
      'A key name must not be empty or hold spaces, control characters or "+". ' +
        'Use a name like "example.com/audit".',
    );
  }
}

/**
 * Reads a signer key. White space and a byte order mark around it are ignored.
 *
 * @throws {NoteKeyError}
 */
export function parseSignerKey(signerKey: string): NoteSigner {
  const { name, keyId, bytes } = decodeKey(signerKey, 'signer');
  return checkKeyId(createSigner(name, bytes), keyId, 'signer');
}

/**
 * Reads a verifier key. White space and a byte order mark around it are ignored.
 *
 * @throws {NoteKeyError}
 */
export function parseVerifierKey(verifierKey: string): NoteVerifier {
  const { name, keyId, bytes } = decodeKey(verifierKey, 'verifier');
  return checkKeyId(createVerifier(name, bytes), keyId, 'verifier');
}

/** Whether the signed-note format allows this key name. */
export function isKeyName(name: string): boolean {
  // eslint-disable-next-line no-control-regex -- the format forbids exactly this range
  return /^[^\p{White_Space}\p{Surrogate}\x00-\x1f+]+$/u.test(name);
}

/** Decodes canonical, padded base64 only; `Buffer.from` alone skips whatever it does not know. */
export function decodeBase64(text: string): Buffer | undefined {
  const bytes = Buffer.from(text, 'base64');
  return bytes.toString('base64') === text ? bytes : undefined;
}

function createSigner(name: string, seed: Buffer): NoteSigner {
  const key = createPrivateKey({ key: Buffer.concat([PKCS8_PREFIX, seed]), format: 'der', type: 'pkcs8' });
  const verifier = createVerifier(name, rawPublicKey(createPublicKey(key)));
  return { name, keyId: verifier.keyId, verifier, sign: (message) => sign(null, message, key) };
}

function createVerifier(name: string, bytes: Buffer): NoteVerifier {
  const key = createPublicKey({ key: Buffer.concat([SPKI_PREFIX, bytes]), format: 'der', type: 'spki' });
  const keyId = createHash('sha256')
    .update(`${name}\n`)
    .update(ED25519)
    .update(bytes)
    .digest('hex')
    .slice(0, 8);
  return {
    name,
    keyId,
    verifierKey: encodeKey({ name, keyId, bytes }),
    verify: (message, signature) => verify(null, message, key, signature),
  };
}

function rawPublicKey(publicKey: KeyObject): Buffer {
  return publicKey.export({ format: 'der', type: 'spki' }).subarray(SPKI_PREFIX.length);
}

function encodeKey({ name, keyId, bytes }: KeyFields): string {
  return `${name}+${keyId}+${Buffer.concat([ED25519, bytes]).toString('base64')}`;
}

function decodeKey(input: unknown, role: Role): KeyFields {
  // Only the first two plus signs separate fields: base64 has them too.
  const match = /^([^+]+)\+([0-9a-f]{8})\+(.+)$/i.exec(keyBody(input, role));
  const [, name = '', keyId = '', base64 = ''] = match ?? [];
  if (!isKeyName(name)) {
    throw invalid(role, `is not of the form ${role === 'signer' ? SIGNER_PREFIX : ''}<name>+<id>+<base64>`);
  }
  const decoded = decodeBase64(base64);
  if (!decoded) throw invalid(role, 'does not end in valid base64, so it was cut off or altered');
  if (decoded[0] !== ED25519[0]) throw invalid(role, 'is not an Ed25519 key, the only supported type');
  const bytes = decoded.subarray(1);
  if (bytes.length !== KEY_BYTES) throw invalid(role, `has ${bytes.length} key bytes, not ${KEY_BYTES}`);
  return { name, keyId: keyId.toLowerCase(), bytes };
}

// Names the usual mix-ups, then gives what both kinds of key share: <name>+<id>+<base64>.
function keyBody(input: unknown, role: Role): string {
  if (typeof input !== 'string') throw invalid(role, 'is missing or is not a string');
  // trim() also removes a byte order mark.
  const text = input.trim();
  if (text === '') throw invalid(role, 'is empty');
  if (text.includes('\0'))
    throw invalid(role, 'holds NUL characters, as when a UTF-16 file is read as UTF-8');
  if (text.startsWith('-----BEGIN')) throw invalid(role, 'is in PEM format, not in that of signed notes');
  if (/^(["']).*\1$/.test(text)) throw invalid(role, 'is wrapped in quotes');
  if (/[\r\n]/.test(text)) throw invalid(role, 'has more than one line');
  if (/\s/.test(text)) throw invalid(role, 'has a space in it, as when "+" goes through URL decoding');

  const secret = text.startsWith(SIGNER_PREFIX);
  if (role === 'verifier' && secret) {
    throw new NoteKeyError(
      'A signer key was given as a verifier key. Keep it secret, and give the verifierKey of the same pair.',
    );
  }
  if (role === 'signer' && !secret) {
    throw invalid(
      role,
      `does not begin with "${SIGNER_PREFIX}"; it may be the verifier key, which cannot sign`,
    );
  }
  return secret ? text.slice(SIGNER_PREFIX.length) : text;
}

function checkKeyId<Key extends { keyId: string }>(key: Key, stated: string, role: Role): Key {
  if (key.keyId !== stated) throw invalid(role, 'does not match its own id, so its name or data was altered');
  return key;
}

function invalid(role: Role, cause: string): NoteKeyError {
  return new NoteKeyError(
    `The ${role} key ${cause}. Give the ${role}Key exactly as generateCheckpointKeys() returned it.`,
  );
}
