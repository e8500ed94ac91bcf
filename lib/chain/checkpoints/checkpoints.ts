import { AuditError, AuditInputError, messageOf } from '../../entry/errors.js';
import { withinTime } from '../../entry/time-limit.js';
import type { ChainPosition, Findings } from '../verification/findings.js';
import { verifierKeysOf, type CheckpointOptions, type CheckpointStore } from './checkpoint-options.js';
import { openCheckpoint, signCheckpoint, type Checkpoint, type CheckpointNote } from './checkpoint.js';
import { DirectoryStore } from './directory-store.js';

const STORE_TIMEOUT_MS = 30_000;

/** The keys and the store of one chain's checkpoints. It knows nothing of the database. */
export class Checkpoints {
  private readonly verifierKeys: readonly string[];
  private readonly store: CheckpointStore | undefined;

  constructor(private readonly options: CheckpointOptions = {}) {
    const { store, signerKey } = options;
    this.verifierKeys = verifierKeysOf(options);
    this.store = typeof store === 'string' ? new DirectoryStore(store, signerKey === undefined) : store;
  }

  get hasStore(): boolean {
    return this.store !== undefined;
  }

  /** A note that cannot be trusted is a finding. */
  open(note: CheckpointNote, findings: Findings, which = 'The checkpoint'): Checkpoint | undefined {
    if (!this.verifierKeys.length) {
      throw new AuditInputError(
        'There is no key to check the checkpoint with. Set chain.checkpoints.verifierKeys.',
      );
    }
    try {
      return openCheckpoint(note, this.verifierKeys);
    } catch (error) {
      findings.add('checkpoint_invalid', {}, `${which} cannot be trusted. ${messageOf(error)}`);
      return undefined;
    }
  }

  /** The store's newest. A store that cannot be read is an error, not a finding. */
  async newest(findings: Findings): Promise<Checkpoint | undefined> {
    const note = await this.ask('read', (store) => store.latest());
    return note === null || note === undefined
      ? undefined
      : this.open(note, findings, "The store's newest checkpoint");
  }

  /** Signs a position, and resolves once the store has the note. */
  async issue(position: ChainPosition): Promise<string> {
    const time = new Date();
    const note = signCheckpoint(position, time, this.signerKey());
    await this.ask('written to', (store) => store.save(note, { ...position, time }));
    return note;
  }

  signerKey(): string {
    if (this.options.signerKey !== undefined) return this.options.signerKey;
    throw new AuditInputError(
      'A checkpoint needs a key to sign it. Make one with generateCheckpointKeys(), and set chain.checkpoints.signerKey.',
    );
  }

  private async ask<T>(
    verb: string,
    work: (store: CheckpointStore) => T | Promise<T>,
  ): Promise<T | undefined> {
    const { store } = this;
    try {
      return store && (await withinTime(STORE_TIMEOUT_MS, 'It', () => work(store)));
    } catch (error) {
      throw new AuditError(`The checkpoint store cannot be ${verb}: ${messageOf(error)}`, { cause: error });
    }
  }
}
