import { httpUrl, isRecord, milliseconds, must, oneOrList, shape, type Check } from '../../entry/checks.js';
import { messageOf } from '../../entry/errors.js';
import type { Checkpoint, CheckpointNote } from './checkpoint.js';
import { parseSignerKey, parseVerifierKey } from './note-keys.js';
import { signingWith, type CheckpointSigner } from './signer.js';

type Stored = CheckpointNote | null | undefined;

/** Keeps the checkpoints of one chain, where someone who can write to the database cannot change them. */
export interface CheckpointStore {
  /** Keeps a note for good. `checkpoint` is what the note says. */
  save(note: string, checkpoint: Checkpoint): unknown;
  /** The note of the greatest length, the latest of those; nothing if there is none yet. */
  latest(): Stored | Promise<Stored>;
  /** With `timestampUrl`: keeps the authority's response, in DER, for a note that `save` was given before. */
  saveTimestamp?(response: Uint8Array, checkpoint: Checkpoint): unknown;
}

/** The `chain.checkpoints` option. */
export interface CheckpointOptions {
  /** From `generateCheckpointKeys()`. Leave it out in a process that only verifies. */
  signerKey?: string;
  /** In place of `signerKey`, for a key that stays in a KMS. */
  signer?: CheckpointSigner;
  /** The keys whose checkpoints are trusted, besides the one that signs. */
  verifierKeys?: string | readonly string[];
  /**
   * The path of a directory, or a store of your own. Verification uses its newest checkpoint.
   *
   * In a directory, each note is a file. The last name in sort order is the newest, and other files are
   * ignored. Files appear whole or not at all, and any number of instances may share the directory.
   *
   * The directory is created when the first note is saved. For a process with no signer key, a missing
   * directory is an error.
   */
  store?: string | CheckpointStore;
  /**
   * How often one is made, given a signer key and a store. Defaults to five minutes.
   *
   * The timer first fires 10 seconds after start-up (or after `everyMs`, if that is shorter), goes on while
   * the application is idle, and fires once more at shutdown.
   */
  everyMs?: number;
  /**
   * An RFC 3161 authority, which is asked for a timestamp on each checkpoint. No checkpoint waits for it.
   *
   * A receipt carries the earliest timestamp on its entry, and waits up to a second for one that is on its
   * way. Each stamped tree takes a row of a few kilobytes.
   */
  timestampUrl?: string | URL;
}

/** Every key that a checkpoint may be signed with. */
export function verifierKeysOf(options: CheckpointOptions): string[] {
  const own = signingWith(options)?.verifier.verifierKey;
  return [...new Set((own ? [own] : []).concat(options.verifierKeys ?? []))];
}

function parsedBy(parse: (key: string) => unknown): Check {
  return (value, name) => {
    try {
      parse(value as string);
      return undefined;
    } catch (error) {
      return `${name}: ${messageOf(error)}`;
    }
  };
}

const signerObject = must(
  'an object with a verifierKey and the method sign(bytes)',
  (signer) => isRecord(signer) && typeof signer.sign === 'function',
);

const fields = shape({
  signerKey: parsedBy(parseSignerKey),
  signer: (signer, name) =>
    signerObject(signer, name) ??
    parsedBy(parseVerifierKey)((signer as CheckpointSigner).verifierKey, `${name}.verifierKey`),
  timestampUrl: httpUrl,
  verifierKeys: oneOrList(parsedBy(parseVerifierKey)),
  store: must(
    'the path of a directory, or an object with the methods save(note) and latest()',
    (store) =>
      (typeof store === 'string' && store !== '') ||
      (isRecord(store) && typeof store.save === 'function' && typeof store.latest === 'function'),
  ),
  everyMs: milliseconds,
});

export const CHECKPOINTS_CHECK: Check = (value, name) => {
  const problem = fields(value, name);
  if (problem) return problem;
  const options = value as CheckpointOptions;
  if (options.signer && options.signerKey) return `${name} has both signerKey and signer. Give one of them.`;
  if (!verifierKeysOf(options).length) {
    return `${name} has no key. Give signerKey to make checkpoints, or verifierKeys to verify them; generateCheckpointKeys() makes both.`;
  }
  return options.everyMs !== undefined && !(signingWith(options) && options.store)
    ? `${name}.everyMs needs a signerKey to make checkpoints with, and a store to keep them in.`
    : undefined;
};
