import type { Database } from '../../storage/database.js';
import type { LinkedRow } from '../../storage/tables/chain-table.js';
import type { StoredTile, TreeHeadRow, TreeTables } from '../../storage/tables/tree-tables.js';
import { PRUNED_LEAF, leafOf } from '../proofs/leaf.js';
import { leafHash } from '../proofs/merkle.js';
import { keyOf } from './tiles.js';
import type { TreeEdge } from './tree-edge.js';

// The tree grows during the walk that a checkpoint makes anyway. Its tiles are stored as they fill, and
// count only once a signed note covers them, so no lock is held and a finding leaves no trace. What is read
// from them is held against that note before it is given out or built on.

/** About 700 kB a statement, and 16,000 entries between two of them. */
const TILES_PER_WRITE = 64;
/** Past this many pruned entries, the chain is verified before their places are filled. */
const MOST_UNCONFIRMED = 100_000;

const PRUNED_HASH = leafHash(PRUNED_LEAF);

const beginsWith = (whole: Buffer, start: Buffer): boolean => whole.subarray(0, start.length).equals(start);

/**
 * One attempt to extend the tree. Tiles are stored as they fill, so memory stays flat, but they count
 * only once a note covers them. No lock is held in between: processes that grow the tree at once write
 * the same hashes, unless a prune came between their reads. Then the later write wins, and raises the
 * head's revision, which tells the other that it has been overtaken.
 */
export class Growth {
  /** Another process has changed the tree, so this attempt stores nothing more. */
  private isOvertaken = false;
  private confirmedThrough = 0;
  private unconfirmed = 0;

  /** `confirm` verifies the rest of the chain and gives its length, or throws. */
  constructor(
    private readonly parts: { database: Database; tables: TreeTables; confirm: () => Promise<number> },
    private head: TreeHeadRow,
    readonly edge: TreeEdge,
  ) {}

  /** Takes the next links of the chain, in which no fault has been found so far. */
  async add(page: readonly LinkedRow[]): Promise<void> {
    const { edge } = this;
    for (const { link, row } of page) {
      if (link.sequence > edge.size + 1) await this.fillThrough(link.sequence - 1);
      if (this.isOvertaken) return;
      if (row && link.sequence > edge.size) edge.add(leafHash(leafOf(link, row)));
    }
    if (edge.full.length >= TILES_PER_WRITE) await this.write(edge.full.splice(0));
  }

  get isLost(): boolean {
    return this.isOvertaken;
  }

  /** False if another process came first. The note must then never be shown: it may contradict theirs. */
  async commit(notes: Omit<TreeHeadRow, 'revision'>): Promise<boolean> {
    await this.write([...this.edge.full.splice(0), ...this.edge.tiles()], notes);
    return !this.isOvertaken;
  }

  /** Only the end of the walk tells whether a gap is on the record, and a forged link may claim any number. */
  private async fillThrough(sequence: number): Promise<void> {
    const { edge } = this;
    if (sequence > this.confirmedThrough && (this.unconfirmed += sequence - edge.size) > MOST_UNCONFIRMED) {
      [this.confirmedThrough, this.unconfirmed] = [await this.parts.confirm(), 0];
      if (sequence > this.confirmedThrough) this.isOvertaken = true;
    }
    while (edge.size < sequence && !this.isOvertaken) {
      edge.add(PRUNED_HASH);
      if (edge.full.length >= TILES_PER_WRITE) await this.write(edge.full.splice(0));
    }
  }

  private async write(tiles: readonly StoredTile[], notes?: Omit<TreeHeadRow, 'revision'>): Promise<void> {
    const { database, tables } = this.parts;
    if (this.isOvertaken) return;
    const written = await database.write(async (connection) => {
      const head = await tables.head(connection, true);
      if (head?.note !== this.head.note || head.revision !== this.head.revision) return undefined;
      const stored = new Map(
        (await tables.tiles(connection, tiles)).map((tile) => [keyOf(tile), tile.hashes]),
      );
      await tables.addTiles(
        connection,
        tiles.filter((tile) => !stored.has(keyOf(tile))),
      );
      let { revision } = head;
      for (const tile of tiles) {
        const hashes = stored.get(keyOf(tile));
        if (!hashes || beginsWith(hashes, tile.hashes)) continue;
        if (!beginsWith(tile.hashes, hashes)) revision = head.revision + 1;
        await tables.setTile(connection, tile);
      }
      const next = { ...head, ...notes, revision };
      if (notes || revision !== head.revision) await tables.setHead(connection, next);
      return next;
    });
    if (written) this.head = written;
    else this.isOvertaken = true;
  }
}
