import type { Database } from '../database.js';
import type { Connection, Dialect } from '../dialect.js';
import type { TableDefinition, Tables } from '../layout.js';
import { join, raw, sql, type Sql } from '../sql.js';
import { combine } from './conditions.js';

/** The tables that only proofs need. The head comes last, so that with it all are there. */
export const TREE_DEFINITIONS: [string, TableDefinition][] = [
  ['tree', { columns: { level: 'small!', position: 'id!', hashes: 'text!' }, primaryKey: 'level, position' }],
  ['tree_times', { columns: { size: 'id!', note: 'text!', token: 'text!' }, primaryKey: 'size' }],
  [
    'tree_head',
    { columns: { id: 'small!', revision: 'id!', note: 'text', chain_note: 'text' }, primaryKey: 'id' },
  ],
];

export interface TilePlace {
  level: number;
  position: number;
}

export interface StoredTile extends TilePlace {
  hashes: Buffer;
}

export interface TreeHeadRow {
  /** Rises whenever hashes that are not signed yet are replaced by others. */
  revision: number;
  /** The newest tree checkpoint; null until there is one. */
  note: string | null;
  /** The checkpoint of the chain at the same length, from which verification goes on. */
  chainNote: string | null;
}

/** A tree checkpoint with an authority's response, in base64. */
export interface StampedNote {
  size: number;
  note: string;
  token: string;
}

/** Creates what is missing. On PostgreSQL and SQLite the connection must be in a transaction. */
export function createTreeTables(connection: Connection, dialect: Dialect, tables: Tables): Promise<void> {
  return dialect.whileMigrating(connection, async () => {
    for (const statement of dialect.createTables(tables, TREE_DEFINITIONS))
      await connection.run(raw(statement));
  });
}

/** The SQL of the Merkle tree. Whatever writes tiles locks the tree's head first. */
export class TreeTables {
  private readonly tree: Sql;
  private readonly times: Sql;
  private readonly treeHead: Sql;

  constructor(private readonly database: Database) {
    const { tables } = database;
    this.tree = raw(tables.path('tree'));
    this.times = raw(tables.path('tree_times'));
    this.treeHead = raw(tables.path('tree_head'));
  }

  exist(): Promise<boolean> {
    const { dialect, tables } = this.database;
    return this.database.read((connection) => dialect.hasTable(connection, tables, 'tree_head'));
  }

  create(): Promise<void> {
    const { dialect, tables } = this.database;
    return this.database.write((connection) => createTreeTables(connection, dialect, tables));
  }

  async head(connection: Connection, lock = false): Promise<TreeHeadRow | undefined> {
    const [row] = await connection.rows(sql`
      SELECT revision, note, chain_note FROM ${this.treeHead} WHERE id = 1
      ${lock ? this.database.dialect.forUpdate() : raw('')}`);
    return (
      row && { revision: Number(row[0]), note: row[1] as string | null, chainNote: row[2] as string | null }
    );
  }

  async addHead(connection: Connection): Promise<void> {
    await connection.run(sql`INSERT INTO ${this.treeHead} (id, revision) VALUES (1, 0)`);
  }

  async setHead(connection: Connection, { revision, note, chainNote }: TreeHeadRow): Promise<void> {
    await connection.run(sql`
      UPDATE ${this.treeHead} SET revision = ${revision}, note = ${note}, chain_note = ${chainNote} WHERE id = 1`);
  }

  async tiles(connection: Connection, places: readonly TilePlace[]): Promise<StoredTile[]> {
    const levels = [...new Set(places.map(({ level }) => level))].map((level) => {
      const positions = places.filter((place) => place.level === level).map(({ position }) => position);
      return sql`level = ${level} AND position IN (${join(positions)})`;
    });
    const rows = await connection.rows(
      sql`SELECT level, position, hashes FROM ${this.tree} WHERE ${combine('OR', levels)}`,
    );
    return rows.map(([level, position, hashes]) => ({
      level: Number(level),
      position: Number(position),
      hashes: Buffer.from(String(hashes), 'base64'),
    }));
  }

  async addTiles(connection: Connection, tiles: readonly StoredTile[]): Promise<void> {
    if (!tiles.length) return;
    const rows = tiles.map(
      ({ level, position, hashes }) => sql`(${level}, ${position}, ${hashes.toString('base64')})`,
    );
    await connection.run(sql`INSERT INTO ${this.tree} (level, position, hashes) VALUES ${join(rows)}`);
  }

  async setTile(connection: Connection, { level, position, hashes }: StoredTile): Promise<void> {
    await connection.run(sql`
      UPDATE ${this.tree} SET hashes = ${hashes.toString('base64')} WHERE level = ${level} AND position = ${position}`);
  }

  /** The sizes of the stamped trees on either side of an entry: the last without it, and the first with it. */
  async stampsAround(connection: Connection, sequence: number): Promise<{ after: number; size: number }> {
    const [row] = await connection.rows(sql`
      SELECT (SELECT MAX(size) FROM ${this.times} WHERE size < ${sequence}),
        (SELECT MIN(size) FROM ${this.times} WHERE size >= ${sequence})`);
    return { after: Number(row![0] ?? 0), size: Number(row![1] ?? Infinity) };
  }

  async stamp(connection: Connection, size: number): Promise<StampedNote | undefined> {
    const [row] = await connection.rows(sql`SELECT note, token FROM ${this.times} WHERE size = ${size}`);
    return row && { size, note: String(row[0]), token: String(row[1]) };
  }

  async addStamp(connection: Connection, { size, note, token }: StampedNote): Promise<void> {
    await connection.run(
      sql`INSERT INTO ${this.times} (size, note, token) VALUES (${size}, ${note}, ${token})`,
    );
  }
}
