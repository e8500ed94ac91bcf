import type { StoredTile, TilePlace } from '../../storage/tables/tree-tables.js';
import { HASH_BYTES } from '../proofs/merkle.js';
import { TILE_WIDTH, Tile, TileReader, keyOf } from './tiles.js';

/** The last tile of each level, and how many hashes it has, in a tree of this size. */
export function edgePlaces(size: number): (TilePlace & { count: number })[] {
  const places = [];
  for (let level = 0, hashes = size; hashes > 0; level++, hashes = Math.floor(hashes / TILE_WIDTH)) {
    places.push({ level, position: Math.floor(hashes / TILE_WIDTH), count: hashes % TILE_WIDTH });
  }
  return places;
}

/** The tiles that are not full yet. They are all it takes to add leaves and to compute the root. */
export class TreeEdge {
  /** The tiles that have filled up. The caller takes them away. */
  readonly full: StoredTile[] = [];
  private readonly open: Buffer[];

  /** A stored tile may go on past `size`, with hashes that were never signed. */
  constructor(
    public size: number,
    stored: readonly StoredTile[],
  ) {
    this.open = edgePlaces(size).map((place) => {
      const hashes = Buffer.alloc(TILE_WIDTH * HASH_BYTES);
      stored
        .find((tile) => keyOf(tile) === keyOf(place))
        ?.hashes.copy(hashes, 0, 0, place.count * HASH_BYTES);
      return hashes;
    });
  }

  add(leafHash: Buffer): void {
    let [hash, index] = [leafHash, this.size++];
    for (let level = 0; ; level++) {
      const hashes = (this.open[level] ??= Buffer.alloc(TILE_WIDTH * HASH_BYTES));
      const at = index % TILE_WIDTH;
      hashes.set(hash, at * HASH_BYTES);
      if (at < TILE_WIDTH - 1) return;
      index = Math.floor(index / TILE_WIDTH);
      this.full.push({ level, position: index, hashes: Buffer.from(hashes) });
      hash = new Tile(hashes).node(0, TILE_WIDTH);
    }
  }

  tiles(): StoredTile[] {
    return edgePlaces(this.size).flatMap(({ level, position, count }) =>
      count ? [{ level, position, hashes: this.open[level]!.subarray(0, count * HASH_BYTES) }] : [],
    );
  }

  async root(): Promise<Buffer> {
    return (await new TileReader(() => this.tiles()).hashes([[0, this.size]]))[0]!;
  }
}
