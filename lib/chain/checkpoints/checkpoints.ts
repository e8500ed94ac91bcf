import { AuditError, AuditInputError, messageOf } from '../../entry/errors.js';
import { withinTime } from '../../entry/time-limit.js';
import { TimestampAuthority } from '../timestamps/authority.js';
import type { ChainPosition, Findings } from '../verification/findings.js';
import { verifierKeysOf, type CheckpointOptions, type CheckpointStore } from './checkpoint-options.js';
import { checkpointText, openCheckpoint, type Checkpoint, type CheckpointNote } from './checkpoint.js';
import { DirectoryStore } from './directory-store.js';
import type { NoteVerifier } from './note-keys.js';
import { signingWith, type Signing } from './signer.js';

const STORE_TIMEOUT_MS = 30_000;

/** The keys and the store of one chain's checkpoints. It knows nothing of the database. */
export class Checkpoints {
  readonly authority: TimestampAuthority | undefined;
  private readonly verifierKeys: readonly string[];
  private readonly signing: Signing | undefined;
  private readonly store: CheckpointStore | undefined;

  /** `warn` is handed in because files are verified where Nest, with its logger, is not installed. */
  constructor(options: CheckpointOptions = {}, warn?: (message: string) => void) {
    const { store, timestampUrl } = options;
    this.verifierKeys = verifierKeysOf(options);
    this.signing = signingWith(options);
    this.store = typeof store === 'string' ? new DirectoryStore(store, !this.signing) : store;
    this.authority = timestampUrl === undefined ? undefined : new TimestampAuthority(timestampUrl, warn);
  }

  get canSign(): boolean {
    return this.signing !== undefined;
  }

  get hasStore(): boolean {
    return this.store !== undefined;
  }

  /** A note that cannot be trusted is a finding. */
  open(note: CheckpointNote, findings: Findings, which = 'The checkpoint'): Checkpoint | undefined {
    const keys = this.requireVerifierKeys();
    try {
      return openCheckpoint(note, keys);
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
    const checkpoint = { ...position, time: new Date() };
    const note = await this.sign(checkpointText(position, checkpoint.time));
    await this.ask('written to', (store) => store.save(note, checkpoint));
    if (this.store?.saveTimestamp) {
      this.authority?.stamp(note, (response) =>
        this.ask('written to', (store) => store.saveTimestamp!(response, checkpoint)),
      );
    }
    return note;
  }

  async sign(text: string): Promise<string> {
    this.requireSigner();
    return this.signing!.sign(text);
  }

  /** The public half of the key that signs. */
  requireSigner(): NoteVerifier {
    if (this.signing) return this.signing.verifier;
    throw new AuditInputError(
      'A checkpoint needs a key to sign it. Make one with generateCheckpointKeys(), and set chain.checkpoints.signerKey.',
    );
  }

  requireVerifierKeys(): readonly string[] {
    if (this.verifierKeys.length) return this.verifierKeys;
    throw new AuditInputError(
      'There is no key to check the checkpoint with. Set chain.checkpoints.verifierKeys.',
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
