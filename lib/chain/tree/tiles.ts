import { AuditError } from '../../entry/errors.js';
import type { StoredTile, TilePlace } from '../../storage/tables/tree-tables.js';
import { EMPTY_ROOT, HASH_BYTES, middle, nodeHash, type Span } from '../proofs/merkle.js';

/**
 * Only every eighth level of the tree is stored, in tiles of 256 hashes: the leaves' at level 0, and at
 * each further level the roots of the full tiles below. That is little more than one hash for an entry.
 */
export const TILE_WIDTH = 256;

const CACHED_TILES = 64;

/** The tree's tables do not hold what was signed. */
export class TreeDamagedError extends AuditError {
  override name = 'TreeDamagedError';

  constructor(cause: string) {
    super(
      `The Merkle tree in the database is damaged: ${cause}. Restore its three tables from a backup, or empty them to build it again.`,
    );
  }
}

export const keyOf = ({ level, position }: TilePlace): string => `${level}/${position}`;

/** Consecutive hashes of one level, and the nodes above them. */
export class Tile {
  private readonly nodes = new Map<number, Buffer>();

  constructor(readonly hashes: Buffer) {}

  /** The root over `width` hashes: a power of two, of which `start` is a multiple. */
  node(start: number, width: number): Buffer {
    if (width === 1) return this.hashes.subarray(start * HASH_BYTES, (start + 1) * HASH_BYTES);
    const key = (TILE_WIDTH + start) / width;
    let hash = this.nodes.get(key);
    if (!hash) {
      const half = width / 2;
      this.nodes.set(key, (hash = nodeHash(this.node(start, half), this.node(start + half, half))));
    }
    return hash;
  }
}

type Part = TilePlace & { start: number; width: number };

/** The full subtrees that make up a span, from left to right, each as a part of one tile. */
function partsOf([from, end]: Span): Part[] {
  const parts: Part[] = [];
  for (let at = from; at < end;) {
    let width = middle([at, end + 1]) - at;
    let [level, start] = [0, at];
    at += width;
    for (; width >= TILE_WIDTH; level++) [start, width] = [start / TILE_WIDTH, width / TILE_WIDTH];
    parts.push({ level, position: Math.floor(start / TILE_WIDTH), start: start % TILE_WIDTH, width });
  }
  return parts;
}

/** Computes the hashes of subtrees from tiles. Nothing that it gives is trusted before it leads to a signed root. */
export class TileReader {
  private cache = new Map<string, Tile>();

  constructor(private readonly load: (places: TilePlace[]) => Promise<StoredTile[]> | StoredTile[]) {}

  async hashes(spans: readonly Span[]): Promise<Buffer[]> {
    const parts = spans.map(partsOf);
    if (this.cache.size > CACHED_TILES) this.cache = new Map();
    const { cache } = this;
    const missing = new Map(
      parts.flat().flatMap((part) => (cache.has(keyOf(part)) ? [] : [[keyOf(part), part]])),
    );
    for (const tile of missing.size ? await this.load([...missing.values()]) : []) {
      cache.set(keyOf(tile), new Tile(tile.hashes));
    }
    const hashOf = (part: Part): Buffer => {
      const tile = cache.get(keyOf(part));
      if (tile && tile.hashes.length >= (part.start + part.width) * HASH_BYTES)
        return tile.node(part.start, part.width);
      throw new TreeDamagedError(`tile ${keyOf(part)} is missing or cut short`);
    };
    return parts.map((span) =>
      span.length ? span.map(hashOf).reduceRight((right, left) => nodeHash(left, right)) : EMPTY_ROOT,
    );
  }
}
