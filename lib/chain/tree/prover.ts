import type { EntryRow, Link, StoredEntry } from '../../entry/entry-row.js';
import { AuditError, AuditInputError } from '../../entry/errors.js';
import { ofIds } from '../../storage/search/selection.js';
import { raw } from '../../storage/sql.js';
import type { CheckpointNote } from '../checkpoints/checkpoint.js';
import type { Checkpoints } from '../checkpoints/checkpoints.js';
import { CheckpointRefusedError } from '../checkpoints/refusal.js';
import { entryLine } from '../export/entry-line.js';
import { inconsistency, type ConsistencyProof } from '../proofs/consistency.js';
import { leafOf } from '../proofs/leaf.js';
import { consistencySpans, inclusionSpans, leafHash, provesInclusion } from '../proofs/merkle.js';
import { ProofError } from '../proofs/proof-error.js';
import type { ExportedEntry, Receipt } from '../proofs/receipt.js';
import { writeTlogProof } from '../proofs/tlog-proof.js';
import { openTreeCheckpoint, stateOf, type TreeCheckpoint } from '../proofs/tree-checkpoint.js';
import { ErasureLedger } from '../verification/erasure-ledger.js';
import { Findings } from '../verification/findings.js';
import { isErasureTidy } from '../verification/own-hashes.js';
import { keysEnabledAt, lookUpErasures } from '../verification/system-accounts.js';
import type { VerifierParts } from '../verification/verify-chain.js';
import { Stamps } from './stamps.js';
import { TreeDamagedError, type TileReader } from './tiles.js';
import type { Tree } from './tree.js';

/** Why an entry has no receipt. `uncovered`: a finding keeps the tree from reaching it. */
export type NoReceipt = 'light' | 'unsealed' | 'altered' | 'uncovered';

/** An entry with its receipt, or with the reason why it has none. */
export type Proven = { entry: StoredEntry } & ({ receipt: Receipt } | { lacks: NoReceipt });

export interface ProverParts extends VerifierParts {
  tree: Tree;
  checkpoints: Checkpoints;
  keyedFrom: number | undefined;
}

/** How long a receipt waits for a timestamp that is on its way, unless the authority is known to be down. */
const STAMP_PATIENCE_MS = 1000;

const CAUSES: Record<NoReceipt, string> = {
  light: 'it was recorded in light mode, which is never sealed. Set chain: true for entries that need one',
  unsealed: 'it is not sealed. Verify the chain to see why',
  altered: 'it was altered after the tree took it in. Verify the chain, and restore the entry from a backup',
  uncovered: 'the tree does not reach it. Verify the chain to see why',
};

/** An entry gets no receipt, because it is altered or is not in the tree. */
export class ReceiptRefusedError extends AuditError {
  override name = 'ReceiptRefusedError';

  constructor(
    readonly entryId: string,
    readonly reason: NoReceipt,
  ) {
    super(`Entry ${entryId} gets no receipt: ${CAUSES[reason]}.`);
  }
}

export function receiptOf(proven: Proven): Receipt {
  if ('receipt' in proven) return proven.receipt;
  throw new ReceiptRefusedError(proven.entry.id, proven.lacks);
}

/** Makes receipts and consistency proofs. Each is checked against the signed root before it is given out. */
export class Prover {
  constructor(private readonly parts: ProverParts) {}

  async receipt(id: string): Promise<Receipt> {
    const [proven] = await this.run().prove(await readEntries(this.parts, [id]));
    if (proven) return receiptOf(proven);
    throw new AuditInputError(`There is no entry ${id}. It may have been pruned, or not be committed yet.`);
  }

  /** For many entries, a page at a time. */
  run(): ProofRun {
    return new ProofRun(this.parts, false);
  }

  /** The same, begun on a fresh checkpoint. A finding that stops the tree only leaves entries uncovered. */
  async runDespiteFindings(): Promise<ProofRun> {
    const run = new ProofRun(this.parts, true);
    await run.reach(() => this.parts.tree.extend());
    return run;
  }

  async consistency(olderNote: CheckpointNote): Promise<ConsistencyProof> {
    const { tree, checkpoints } = this.parts;
    const older = openTreeCheckpoint(olderNote, checkpoints.requireVerifierKeys());
    const newer = await (checkpoints.canSign ? tree.extend() : tree.covering(0));
    const spans = older.size && older.size <= newer.size ? consistencySpans(older.size, newer.size) : [];
    const hashes = await tree.reader().hashes(spans);
    const fault = inconsistency(older, newer, hashes);
    if (fault) throw new ProofError('inconsistent', fault);
    const base64 = hashes.map((hash) => hash.toString('base64'));
    return { oldSize: older.size, hashes: base64, checkpoint: newer.note };
  }
}

function readEntries({ database, entries }: VerifierParts, ids: readonly string[]): Promise<StoredEntry[]> {
  return database.read((connection) => entries.select(connection, ofIds(ids), raw('')));
}

/** Keeps what the receipts of one export share: the checkpoint, its tiles, and the erasures on record. */
export class ProofRun {
  private signed: { checkpoint: TreeCheckpoint; tiles: TileReader; stamps: Stamps } | undefined;
  private isStopped = false;
  private readonly erasures = new ErasureLedger();

  constructor(
    private readonly parts: ProverParts,
    private readonly goesOn: boolean,
  ) {}

  async prove(given: readonly StoredEntry[]): Promise<Proven[]> {
    const page = await this.sealed(given);
    const furthest = page.reduce((most, { link }) => Math.max(most, link?.sequence ?? 0), 0);
    if (furthest > (this.signed?.checkpoint.size ?? 0))
      await this.reach(() => this.parts.tree.covering(furthest));
    if (page.some(({ id, row }) => !this.erasures.accountsFor(id, row))) await this.readErasures();
    const proven: Proven[] = [];
    for (const entry of page) {
      const { link, row } = entry;
      const outcome = link ? await this.one(link, row) : row.chained ? 'unsealed' : 'light';
      // One that was pruned between its reading and the tree's growth has no leaf, and no fault.
      if (outcome === 'altered' && !(await readEntries(this.parts, [entry.id])).length) continue;
      proven.push(typeof outcome === 'string' ? { entry, lacks: outcome } : { entry, receipt: outcome });
    }
    return proven;
  }

  /** A checkpoint seals what waits. */
  private async sealed(page: readonly StoredEntry[]): Promise<readonly StoredEntry[]> {
    const waiting = page.filter(({ link, row }) => !link && row.chained).map(({ id }) => id);
    if (!waiting.length) return page;
    await this.reach(() => this.parts.tree.extend());
    const fresh = new Map((await readEntries(this.parts, waiting)).map((entry) => [entry.id, entry]));
    return page.map((entry) => fresh.get(entry.id) ?? entry);
  }

  /** Makes receipts under the checkpoint that `grow` gives, from here on. */
  async reach(grow: () => Promise<TreeCheckpoint>): Promise<void> {
    const { database, tree, checkpoints } = this.parts;
    if (this.isStopped) return;
    const checkpoint = await grow().catch((error: unknown) => {
      if (!this.goesOn || !(error instanceof CheckpointRefusedError)) throw error;
      this.isStopped = true;
      return tree.newest();
    });
    if (!checkpoint) return;
    if (checkpoints.authority?.status.error === null) await checkpoints.authority.settle(STAMP_PATIENCE_MS);
    const tiles = tree.reader();
    const stamps = new Stamps({ database, tables: tree.tables }, tiles, checkpoint.size);
    this.signed = { checkpoint, tiles, stamps };
  }

  /** A part that was blanked by hand leaves the leaf as it is. Only the erasure's own entry tells them apart. */
  private async readErasures(): Promise<void> {
    const { parts } = this;
    const unused = new Findings();
    await lookUpErasures(
      parts,
      this.erasures,
      parts.keyedFrom ?? (await keysEnabledAt(parts, unused)),
      unused,
    );
  }

  private async one(link: Link, row: EntryRow): Promise<Receipt | NoReceipt> {
    const index = link.sequence - 1;
    if (!this.signed || index < 0 || index >= this.signed.checkpoint.size) return 'uncovered';
    const { checkpoint, tiles, stamps } = this.signed;
    const [hash, ...hashes] = await tiles.hashes([
      [index, index + 1],
      ...inclusionSpans(index, checkpoint.size),
    ]);
    if (!provesInclusion(hashes, { index, hash: hash! }, stateOf(checkpoint))) {
      throw new TreeDamagedError('its hashes do not lead to the signed root');
    }
    const leaf = leafOf(link, row);
    const isIntact = leafHash(leaf).equals(hash!) && isErasureTidy(row);
    if (!isIntact || !this.erasures.accountsFor(link.entryId, row)) return 'altered';
    const entry = JSON.parse(entryLine({ id: link.entryId, link, row })) as ExportedEntry;
    const timestamp = await stamps.of(link.sequence);
    const tlogProof = writeTlogProof({ index, hashes, note: checkpoint.note });
    return { entry, leaf, tlogProof, ...(timestamp && { timestamp }) };
  }
}
