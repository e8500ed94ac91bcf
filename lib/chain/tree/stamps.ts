import { logger } from '../../context/logger.js';
import { messageOf } from '../../entry/errors.js';
import type { Database } from '../../storage/database.js';
import type { TreeTables } from '../../storage/tables/tree-tables.js';
import { inclusionSpans } from '../proofs/merkle.js';
import type { Receipt } from '../proofs/receipt.js';
import { writeTlogProof } from '../proofs/tlog-proof.js';
import { readTreeText, stateOf } from '../proofs/tree-checkpoint.js';
import { openTimestamp } from '../timestamps/token.js';
import type { TileReader } from './tiles.js';

interface Stamped {
  /** It is the earliest timestamp of the entries after this one, up to its size. */
  after: number;
  size: number;
  stamp: { note: string; token: string } | undefined;
}

/** Finds the earliest timestamp on each entry of a tree: a later one would prove less. */
export class Stamps {
  private last: Stamped | undefined;

  constructor(
    private readonly parts: { database: Database; tables: TreeTables },
    private readonly tiles: TileReader,
    private readonly treeSize: number,
  ) {}

  async of(sequence: number): Promise<Receipt['timestamp']> {
    if (!this.last || sequence <= this.last.after || sequence > this.last.size) {
      this.last = await this.find(sequence);
    }
    const { size, stamp } = this.last;
    if (!stamp) return undefined;
    const index = sequence - 1;
    const hashes = await this.tiles.hashes(inclusionSpans(index, size));
    return { tlogProof: writeTlogProof({ index, hashes, note: stamp.note }), token: stamp.token };
  }

  private async find(sequence: number): Promise<Stamped> {
    const { database, tables } = this.parts;
    const found = await database.read(async (connection) => {
      const { after, size } = await tables.stampsAround(connection, sequence);
      return { after, size, stamp: size <= this.treeSize ? await tables.stamp(connection, size) : undefined };
    });
    if (!found.stamp) return found;
    const [root] = await this.tiles.hashes([[0, found.size]]);
    try {
      openTimestamp(Buffer.from(found.stamp.token, 'base64'), found.stamp.note);
      if (stateOf(readTreeText(found.stamp.note)).root.equals(root!)) return found;
      throw new Error('it is for another tree');
    } catch (error) {
      // With it, the whole receipt would be refused.
      logger.warn(
        `The timestamp on the first ${found.size} entries is left out of receipts: ${messageOf(error)}`,
      );
      return { ...found, stamp: undefined };
    }
  }
}
