// The C2SP tlog-checkpoint format: https://c2sp.org/tlog-checkpoint
import { tidyText } from '../../entry/decode-text.js';
import type { CheckpointNote } from '../checkpoints/checkpoint.js';
import type { NoteVerifier } from '../checkpoints/note-keys.js';
import { SignedNoteError, openNote, type OpenedNote } from '../checkpoints/signed-note.js';
import type { TreeState } from './merkle.js';
import { ProofError, malformed } from './proof-error.js';
import { readCount, readHash, readText, verifiersOf, type VerifierKeys } from './proof-input.js';

/** What a tree checkpoint says: the first `size` entries of this trail have this Merkle root. */
export interface TreeCheckpoint {
  /** Names the trail for good: the name of the key that first signed its tree, a slash, and the chain's id. */
  origin: string;
  size: number;
  /** In base64. */
  rootHash: string;
  /** The trusted keys that signed it, as `<name>+<id>`. */
  signedBy: string[];
  /** The signed note itself. Keep it, to ask for a consistency proof later. */
  note: string;
}

const WHAT = 'a tree checkpoint';

export function treeText(origin: string, { size, root }: TreeState): string {
  return `${origin}\n${size}\n${root.toString('base64')}\n`;
}

export function stateOf({ size, rootHash }: Pick<TreeCheckpoint, 'size' | 'rootHash'>): TreeState {
  return { size, root: Buffer.from(rootHash, 'base64') };
}

/** Reads what a note says, whoever signed it. Extension lines are passed over, as the format asks. */
export function readTreeText(text: string): Pick<TreeCheckpoint, 'origin' | 'size' | 'rootHash'> {
  const [origin, count, rootHash] = text.split('\n', 3);
  if (count?.startsWith('chain ')) {
    throw new ProofError(
      'malformed',
      'This is a checkpoint of the chain, which has no Merkle root. Give a note that treeCheckpoint() made.',
    );
  }
  const size = readCount(count);
  if (!origin || size === undefined || !readHash(rootHash)) {
    throw malformed(WHAT, 'it does not begin with an origin, a size and a root hash');
  }
  return { origin, size, rootHash: rootHash! };
}

/** `openNote`, with the errors of a proof. */
export function openSigned(
  note: string,
  verifiers: readonly NoteVerifier[],
): Pick<TreeCheckpoint, 'signedBy'> & { text: string } {
  let opened: OpenedNote;
  try {
    opened = openNote(note, verifiers);
  } catch (error) {
    throw error instanceof SignedNoteError ? new ProofError(error.code, error.message) : error;
  }
  return { text: opened.text, signedBy: opened.verifiedBy.map(({ name, keyId }) => `${name}+${keyId}`) };
}

export function openTreeNote(given: unknown, verifiers: readonly NoteVerifier[]): TreeCheckpoint {
  const note = tidyText(readText(given, WHAT));
  const { text, signedBy } = openSigned(note, verifiers);
  return { ...readTreeText(text), signedBy, note };
}

/**
 * Checks the signature of a note from `treeCheckpoint()`, and reads it.
 *
 * @throws {ProofError}
 */
export function openTreeCheckpoint(note: CheckpointNote, verifierKeys: VerifierKeys): TreeCheckpoint {
  return openTreeNote(note, verifiersOf(verifierKeys));
}
