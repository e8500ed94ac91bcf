import { logger } from '../../context/logger.js';
import { AuditError, AuditSetupError, messageOf } from '../../entry/errors.js';
import type { Database } from '../../storage/database.js';
import { TreeTables, type TreeHeadRow } from '../../storage/tables/tree-tables.js';
import { openCheckpoint } from '../checkpoints/checkpoint.js';
import type { Checkpoints } from '../checkpoints/checkpoints.js';
import { CheckpointRefusedError } from '../checkpoints/refusal.js';
import { openTreeCheckpoint, stateOf, treeText, type TreeCheckpoint } from '../proofs/tree-checkpoint.js';
import type { ChainPosition, VerifyResult } from '../verification/findings.js';
import type { ChainRequest } from '../verification/verify-chain.js';
import { Growth } from './growth.js';
import { TileReader, TreeDamagedError } from './tiles.js';
import { TreeEdge, edgePlaces } from './tree-edge.js';

export interface TreeParts {
  database: Database;
  checkpoints: Checkpoints;
  /** Whether the module may create tables. */
  migrates: boolean;
  /** Seals, then verifies all that follows `since`, and that the chain holds its newest checkpoint. */
  verify: (request: Pick<ChainRequest, 'since' | 'onPage' | 'signal'>) => Promise<VerifyResult>;
  /** Makes the chain's own checkpoint on what `verify` has reached. */
  issue: (head: ChainPosition) => Promise<string>;
}

/** Each lost attempt means that another process has got further. */
const ATTEMPTS = 20;
/** A finding that a forced checkpoint has passed stays, and the way to it gets ever longer. */
const REST_AFTER_FINDING_MS = 3_600_000;

/** The Merkle tree over one chain. It trusts its tables only as far as a signed note vouches for them. */
export class Tree {
  readonly tables: TreeTables;
  /** Why the tree did not grow with the last checkpoint. */
  failure: string | undefined;
  private restsUntil = 0;
  private queue: Promise<unknown> = Promise.resolve();
  private signedAgain: TreeCheckpoint | undefined;

  constructor(private readonly parts: TreeParts) {
    this.tables = new TreeTables(parts.database);
  }

  reader(): TileReader {
    const { database } = this.parts;
    return new TileReader((places) => database.read((connection) => this.tables.tiles(connection, places)));
  }

  /** Whether there are a key and tables for it, or leave to create those. */
  async canGrow(): Promise<boolean> {
    return this.parts.checkpoints.canSign && (this.parts.migrates || this.tables.exist());
  }

  /** Takes in all that is committed. */
  extend(signal?: AbortSignal): Promise<TreeCheckpoint> {
    return this.inTurn(() => this.grow(signal));
  }

  /** The newest checkpoint; a new one if that has fewer entries than `size`. */
  async covering(size: number): Promise<TreeCheckpoint> {
    const stored = async (): Promise<TreeCheckpoint | undefined> => {
      const newest = await this.newest();
      return newest && newest.size >= size ? newest : undefined;
    };
    // Of many calls at once, the first makes the checkpoint for all.
    return (await stored()) ?? this.inTurn(async () => (await stored()) ?? this.grow());
  }

  /**
   * Makes the chain's checkpoint and extends the tree, in one walk. Undefined if there is no tree or
   * it cannot grow, which must never cost the chain its checkpoint.
   */
  async alongWithCheckpoint(signal?: AbortSignal): Promise<string | undefined> {
    try {
      if (Date.now() < this.restsUntil || !(await this.tables.exist())) return undefined;
      return (await this.inTurn(() => this.attempt(signal))).chainNote;
    } catch (error) {
      signal?.throwIfAborted();
      const isFinding = error instanceof CheckpointRefusedError;
      if (isFinding) this.restsUntil = Date.now() + REST_AFTER_FINDING_MS;
      const failure = `The Merkle tree was not extended. ${messageOf(this.explained(error))}`;
      if (failure !== this.failure) logger.warn(failure);
      this.failure = failure;
      return undefined;
    }
  }

  /** Under the present signer's key, so that after a rotation the new verifier key is enough. */
  async newest(): Promise<TreeCheckpoint | undefined> {
    const { database, checkpoints } = this.parts;
    const head = await database
      .read((connection) => this.tables.head(connection))
      .catch((error: unknown) => {
        if (!database.dialect.isMissingTable(error)) throw this.explained(error);
      });
    if (!head?.note) return undefined;
    const stored = this.trusting(openTreeCheckpoint, head.note);
    if (!checkpoints.canSign || this.isOwn(stored)) return stored;
    const text = treeText(stored.origin, stateOf(stored));
    return this.signedAgain?.note.startsWith(text)
      ? this.signedAgain
      : (this.signedAgain = await this.sign(text));
  }

  private async grow(signal?: AbortSignal): Promise<TreeCheckpoint> {
    try {
      await this.requireTables();
      for (let attempt = 1; attempt <= ATTEMPTS; attempt++) {
        const { checkpoint, length } = await this.attempt(signal);
        const newest = checkpoint ?? (await this.newest());
        if (newest && newest.size >= length) return newest;
      }
    } catch (error) {
      throw this.explained(error);
    }
    throw new AuditError(
      `Other processes extended the Merkle tree first, ${ATTEMPTS} times in a row. Try again.`,
    );
  }

  private async requireTables(): Promise<void> {
    const { checkpoints, migrates, database } = this.parts;
    checkpoints.requireSigner();
    if (await this.tables.exist()) return;
    if (migrates) return this.tables.create();
    throw new AuditSetupError(
      `Proofs need the table "${database.tables.prefix}tree", which is missing. Run the migrations from auditMigrations({ proofs: true }) or "audit-chain migrate --proofs", or set migrate: true.`,
    );
  }

  /** There is no `checkpoint` if another process came first. */
  private async attempt(
    signal: AbortSignal | undefined,
  ): Promise<{ chainNote: string; length: number; checkpoint?: TreeCheckpoint }> {
    const { database, checkpoints } = this.parts;
    const row = await this.headRow();
    const { last, since, edge } = await this.resume(row);
    const confirm = async (): Promise<number> => (await this.verified({ since, signal })).sequence;
    const growth = new Growth({ database, tables: this.tables, confirm }, row, edge);
    const head = await this.verified({ since, signal, onPage: (page) => growth.add(page) });
    const chainNote = await this.parts.issue(head);
    const made = { chainNote, length: head.sequence };
    [this.failure, this.restsUntil] = [undefined, 0];
    if (growth.isLost) return made;

    let checkpoint = last;
    if (checkpoint?.size !== edge.size || !this.isOwn(checkpoint)) {
      const origin = last?.origin ?? `${checkpoints.requireSigner().name}/${head.chainId}`;
      checkpoint = await this.sign(treeText(origin, { size: edge.size, root: await edge.root() }));
      if (!(await growth.commit({ note: checkpoint.note, chainNote }))) return made;
    }
    await this.stamp(checkpoint);
    return { ...made, checkpoint };
  }

  private async verified(request: Parameters<TreeParts['verify']>[0]): Promise<ChainPosition> {
    const result = await this.parts.verify(request);
    if (result.valid && result.head) return result.head;
    throw new CheckpointRefusedError(
      result,
      'The tree is never extended over a finding. Repair the chain from a backup; the entries that the tree has still get receipts.',
    );
  }

  private async headRow(): Promise<TreeHeadRow> {
    const { database } = this.parts;
    const row = await database.read((connection) => this.tables.head(connection));
    if (row) return row;
    await this.unlessThere(database.write((connection) => this.tables.addHead(connection)));
    return { revision: 0, note: null, chainNote: null };
  }

  /** Where the last growth ended. A hash that was slipped into the tables must never be signed. */
  private async resume({
    note,
    chainNote,
  }: TreeHeadRow): Promise<{ edge: TreeEdge; last?: TreeCheckpoint; since?: ChainPosition }> {
    if (note === null) return { edge: new TreeEdge(0, []) };
    const last = this.trusting(openTreeCheckpoint, note);
    const since = this.trusting(openCheckpoint, chainNote ?? '');
    if (since.sequence !== last.size || !last.origin.endsWith(`/${since.chainId}`)) {
      throw new TreeDamagedError('its two checkpoints do not belong together');
    }
    const tiles = await this.parts.database.read((connection) =>
      this.tables.tiles(connection, edgePlaces(last.size)),
    );
    const edge = new TreeEdge(last.size, tiles);
    if ((await edge.root()).equals(stateOf(last).root)) return { edge, last, since };
    throw new TreeDamagedError('its hashes do not lead to the signed root');
  }

  private async stamp({ size, note }: TreeCheckpoint): Promise<void> {
    const { database, checkpoints } = this.parts;
    const { authority } = checkpoints;
    if (!authority || !size || (await database.read((connection) => this.tables.stamp(connection, size))))
      return;
    authority.stamp(note, (response) =>
      this.unlessThere(
        database.write((connection) =>
          this.tables.addStamp(connection, { size, note, token: response.toString('base64') }),
        ),
      ),
    );
  }

  private async sign(text: string): Promise<TreeCheckpoint> {
    const { checkpoints } = this.parts;
    return openTreeCheckpoint(await checkpoints.sign(text), checkpoints.requireSigner().verifierKey);
  }

  private isOwn({ signedBy }: TreeCheckpoint): boolean {
    const { name, keyId } = this.parts.checkpoints.requireSigner();
    return signedBy.includes(`${name}+${keyId}`);
  }

  private trusting<T>(open: (note: string, keys: readonly string[]) => T, note: string): T {
    const keys = this.parts.checkpoints.requireVerifierKeys();
    try {
      return open(note, keys);
    } catch (error) {
      if ((error as { code?: string }).code !== 'unknown_signer') {
        throw new TreeDamagedError('its checkpoint was altered');
      }
      throw new AuditSetupError(`The Merkle tree's checkpoint cannot be trusted. ${messageOf(error)}`);
    }
  }

  private async unlessThere(insert: Promise<void>): Promise<void> {
    await insert.catch((error: unknown) => {
      if (!this.parts.database.dialect.isDuplicate(error)) throw error;
    });
  }

  private explained(error: unknown): unknown {
    if (!this.parts.database.dialect.isReadOnly(error)) return error;
    return new AuditSetupError(
      `This database user may not use the Merkle tree (${messageOf(error)}). Grant it the rights that docs/reference/proofs.md lists.`,
      { cause: error },
    );
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.queue.then(work);
    this.queue = result.catch(() => undefined);
    return result;
  }
}
