import type { CheckpointNote } from '../checkpoints/checkpoint.js';
import { EMPTY_ROOT, provesConsistency } from './merkle.js';
import { ProofError, malformed } from './proof-error.js';
import { readHash, readObject, verifiersOf, type VerifierKeys } from './proof-input.js';
import { openTreeNote, stateOf, type TreeCheckpoint } from './tree-checkpoint.js';

/** Plain JSON that proves that a trail has only grown since an older tree checkpoint. */
export interface ConsistencyProof {
  /** The size of the older tree. */
  oldSize: number;
  /** The RFC 6962 consistency proof, each hash in base64. */
  hashes: string[];
  /** The signed note of the newer tree. */
  checkpoint: string;
}

const WHAT = 'a consistency proof';
const MOST_HASHES = 64;

/** Why the newer tree is no continuation of the older; undefined if it is one. */
export function inconsistency(
  older: TreeCheckpoint,
  newer: TreeCheckpoint,
  hashes: readonly Buffer[],
): string | undefined {
  if (older.origin !== newer.origin) return 'The two checkpoints are of different trails.';
  if (older.size > newer.size) {
    return `The tree has ${newer.size} entries, and the older checkpoint says that it had ${older.size}: its tail was cut off.`;
  }
  const holds = older.size
    ? provesConsistency(hashes, stateOf(older), stateOf(newer))
    : !hashes.length && stateOf(older).root.equals(EMPTY_ROOT);
  return holds
    ? undefined
    : 'The newer tree does not begin with the older one: the trail was rewritten, or the proof was altered.';
}

/**
 * Checks that nothing under an older tree checkpoint was changed or left out since, and returns the
 * newer checkpoint. The proof may be an object, its JSON, or the bytes of a file.
 *
 * @throws {ProofError} With the cause.
 */
export function verifyConsistency(
  olderNote: CheckpointNote,
  proof: ConsistencyProof | string | Uint8Array,
  verifierKeys: VerifierKeys,
): TreeCheckpoint {
  const verifiers = verifiersOf(verifierKeys);
  const older = openTreeNote(olderNote, verifiers);
  const { value } = readObject(proof, WHAT, ['oldSize', 'hashes', 'checkpoint']);
  const hashes =
    Array.isArray(value.hashes) && value.hashes.length <= MOST_HASHES
      ? Array.from(value.hashes, readHash)
      : undefined;
  if (!hashes?.every((hash) => hash !== undefined)) {
    throw malformed(WHAT, `"hashes" is not a list of at most ${MOST_HASHES} hashes in base64`);
  }
  const newer = openTreeNote(value.checkpoint, verifiers);
  const fault =
    value.oldSize === older.size
      ? inconsistency(older, newer, hashes)
      : `The proof is not for the older checkpoint, of ${older.size} entries. Ask for one that is.`;
  if (fault) throw new ProofError('inconsistent', fault);
  return newer;
}
