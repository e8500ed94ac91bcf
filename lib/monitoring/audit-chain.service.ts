import { isNote, type CheckpointNote } from '../chain/checkpoints/checkpoint.js';
import type { ConsistencyProof } from '../chain/proofs/consistency.js';
import type { Receipt } from '../chain/proofs/receipt.js';
import { sealIfPossible } from '../chain/sealing/seal-if-possible.js';
import { checkEntry } from '../chain/verification/check-entry.js';
import type { ChainError, VerifyResult } from '../chain/verification/findings.js';
import { verifyEntries } from '../chain/verification/verify-entries.js';
import type { AuditId } from '../context/actor.js';
import type { AuditEntry } from '../entry/audit-entry.js';
import { anything, callback, enforce, flag, isRecord, must, oneOrList, shape } from '../entry/checks.js';
import { AuditInputError } from '../entry/errors.js';
import type { EntityType, Subjects } from '../recording/pipeline/subject.js';
import { combine, ofEntityId, ofTypes } from '../storage/tables/conditions.js';
import type { ChainMonitor, MonitorParts } from './chain-monitor.js';

/** What `verifyChain()` takes. */
export interface VerifyOptions {
  /** Checks only the own hashes of this entity's entries, not the continuity of the chain. */
  type?: EntityType;
  /** With `type`: only the entries of this record. */
  id?: unknown;
  /** The chain must still contain this checkpoint, or all of these. Defaults to the store's newest; `[]` is none. */
  checkpoint?: CheckpointNote | readonly CheckpointNote[];
  /** Checks only what came after this checkpoint. */
  since?: CheckpointNote;
  /** False leaves entries waiting. Defaults to true. */
  seal?: boolean;
  /** Told after each page how many links have been read, and how many there are. */
  onProgress?: (done: number, total: number) => void;
  signal?: AbortSignal;
}

/** What `checkpoint()` takes. */
export interface MakeCheckpointOptions {
  /** Signs despite findings, which verification goes on reporting. Never against the previous checkpoint. */
  force?: boolean;
  signal?: AbortSignal;
}

const note = must('a checkpoint, as text or bytes', isNote);
const signal = must('an AbortSignal', (value) => value instanceof AbortSignal);
const VERIFY_CHECK = shape({
  type: anything,
  id: anything,
  checkpoint: oneOrList(note),
  since: note,
  seal: flag,
  onProgress: callback,
  signal,
});
const CHECKPOINT_CHECK = shape({ force: flag, signal });
const TREE_CHECK = shape({ signal });
const ENTRY_ID_CHECK = must(
  'an entry, or its id',
  (id) =>
    (typeof id === 'string' || typeof id === 'bigint' || Number.isSafeInteger(id)) &&
    /^\d{1,19}$/.test(String(id)),
);

/** Seals, verifies and checkpoints the chain of one data source. */
export class AuditChainService {
  /** @internal */
  constructor(private readonly parts: MonitorParts & { monitor: ChainMonitor; subjects: Subjects }) {}

  /** Seals all that has been committed so far. The background sealer does this by itself. */
  async seal(): Promise<{ sealed: number }> {
    return { sealed: await this.parts.sealer.seal() };
  }

  /** Seals what waits, if this database user may, and then checks the chain. */
  async verifyChain(options: VerifyOptions = {}): Promise<VerifyResult> {
    enforce(VERIFY_CHECK, options, 'verifyChain(options)');
    const { parts } = this;
    const { type, id, checkpoint, since, seal = true, onProgress, signal } = options;
    if (type === undefined) {
      if (id !== undefined) {
        throw new AuditInputError('verifyChain() was given an id and no type. Name the entity too.');
      }
      const notes = isNote(checkpoint) ? [checkpoint] : checkpoint;
      return parts.monitor.verify({ notes, since, seal, onProgress, signal });
    }
    if (checkpoint !== undefined || since !== undefined) {
      throw new AuditInputError(
        'A checkpoint vouches for the whole chain, so it cannot be checked for one type. Leave out the one or the other.',
      );
    }
    const { types, entityId } = parts.subjects.locate(type, id);
    const where = combine('AND', [ofTypes(types), ...(entityId === null ? [] : [ofEntityId(entityId)])]);
    if (seal) await sealIfPossible(parts);
    return verifyEntries(parts, where, { keyedFrom: parts.options.chain?.keyedFrom, onProgress, signal });
  }

  /**
   * Seals what waits, verifies all since the previous checkpoint, and returns a signed note on the
   * chain's head. The store, if there is one, has the note by then.
   *
   * @throws {CheckpointRefusedError} If that verification fails.
   */
  async checkpoint(options: MakeCheckpointOptions = {}): Promise<string> {
    enforce(CHECKPOINT_CHECK, options, 'checkpoint(options)');
    return this.parts.monitor.checkpoint(options.force ?? false, options.signal);
  }

  /**
   * The same, and extends the Merkle tree over what was verified. Returns the signed note on its root,
   * a C2SP tlog-checkpoint.
   *
   * @throws {CheckpointRefusedError} If the verification fails. There is no `force`.
   */
  async treeCheckpoint(options: Pick<MakeCheckpointOptions, 'signal'> = {}): Promise<string> {
    enforce(TREE_CHECK, options, 'treeCheckpoint(options)');
    return this.parts.monitor.treeCheckpoint(options.signal);
  }

  /**
   * A receipt for an entry, which `verifyReceipt()` checks with the public key alone. If the tree does
   * not have the entry yet, this makes a tree checkpoint first.
   *
   * @throws {ReceiptRefusedError} If the entry is altered, or is in light mode.
   */
  async prove(entry: Pick<AuditEntry, 'id'> | AuditId): Promise<Receipt> {
    const id: unknown = isRecord(entry) ? entry.id : entry;
    enforce(ENTRY_ID_CHECK, id, 'prove(entry)');
    return this.parts.monitor.prover.receipt(String(id));
  }

  /**
   * A proof, for `verifyConsistency()`, that the newest tree begins with that of an older tree checkpoint.
   *
   * @throws {ProofError} If it does not.
   */
  async proveConsistency(olderNote: CheckpointNote): Promise<ConsistencyProof> {
    enforce(note, olderNote, 'proveConsistency(olderNote)');
    return this.parts.monitor.prover.consistency(olderNote);
  }

  /** @internal What is wrong with one entry and its link. */
  checkEntry(id: string): Promise<ChainError[]> {
    return checkEntry(this.parts, id, this.parts.options.chain?.keyedFrom);
  }

  /** @internal */
  canProve(): Promise<boolean> {
    return this.parts.monitor.tree.canGrow();
  }
}
