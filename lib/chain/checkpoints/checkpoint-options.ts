import { isRecord, milliseconds, must, oneOrList, shape, type Check } from '../../entry/checks.js';
import { messageOf } from '../../entry/errors.js';
import type { Checkpoint, CheckpointNote } from './checkpoint.js';
import { parseSignerKey, parseVerifierKey } from './note-keys.js';

type Stored = CheckpointNote | null | undefined;

/** Keeps the checkpoints of one chain, where someone who can write to the database cannot change them. */
export interface CheckpointStore {
  /** Keeps a note for good. `checkpoint` is what the note says. */
  save(note: string, checkpoint: Checkpoint): unknown;
  /** The note of the greatest length, the latest of those; nothing if there is none yet. */
  latest(): Stored | Promise<Stored>;
}

/** The `chain.checkpoints` option. */
export interface CheckpointOptions {
  /** From `generateCheckpointKeys()`. Leave it out in a process that only verifies. */
  signerKey?: string;
  /** The keys whose checkpoints are trusted, besides that of `signerKey`. */
  verifierKeys?: string | readonly string[];
  /** The path of a directory, or a store of your own. Verification uses its newest checkpoint. */
  store?: string | CheckpointStore;
  /** How often one is made, given a signer key and a store. Defaults to five minutes. */
  everyMs?: number;
}

/** Every key that a checkpoint may be signed with. */
export function verifierKeysOf({ signerKey, verifierKeys = [] }: CheckpointOptions): string[] {
  const own = signerKey === undefined ? [] : [parseSignerKey(signerKey).verifier.verifierKey];
  return [...new Set(own.concat(verifierKeys))];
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

const fields = shape({
  signerKey: parsedBy(parseSignerKey),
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
  if (!verifierKeysOf(options).length) {
    return `${name} has no key. Give signerKey to make checkpoints, or verifierKeys to verify them; generateCheckpointKeys() makes both.`;
  }
  return options.everyMs !== undefined && !(options.signerKey && options.store)
    ? `${name}.everyMs needs a signerKey to make checkpoints with, and a store to keep them in.`
    : undefined;
};
