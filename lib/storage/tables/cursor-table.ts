import type { Database } from '../database.js';
import type { Connection } from '../dialect.js';
import { raw, sql, type Sql } from '../sql.js';
import type { OutboxTable } from './outbox-table.js';

/** A point in the chain and one in the outbox. */
export interface Place {
  seq: number;
  position: number;
}

/** How far a sink has got. */
export interface Cursor extends Place {
  name: string;
  owner: string | null;
  /** Until the lease ends, by the database's clock. Negative: for how long no process has cared for the sink. */
  leaseLeftMs: number;
}

/** The newest of what there is to forward. */
export interface Ends extends Place {
  chainId: string;
}

export function isFreeFor(cursor: Cursor, owner: string): boolean {
  return cursor.owner === null || cursor.owner === owner || cursor.leaseLeftMs <= 0;
}

/** The SQL of cursors and their leases. Whatever writes needs a transaction, and locks all cursors in one order. */
export class CursorTable {
  private readonly now: Sql;
  private readonly table: Sql;

  constructor(
    private readonly database: Database,
    private readonly outbox: OutboxTable,
  ) {
    this.now = database.dialect.now;
    this.table = database.tables.cursors;
  }

  async all(connection: Connection, lock = false): Promise<Cursor[]> {
    const rows = await connection.rows(sql`
      SELECT name, seq, position, owner, lease_until - ${this.now} FROM ${this.table}
      ORDER BY name ${lock ? this.database.dialect.forUpdate() : raw('')}`);
    return rows.map(([name, seq, position, owner, left]) => ({
      name: String(name),
      seq: Number(seq),
      position: Number(position),
      owner: owner as string | null,
      leaseLeftMs: Number(left),
    }));
  }

  /** Undefined if the chain has lost its head. */
  async ends(connection: Connection): Promise<Ends | undefined> {
    const { head, outbox } = this.database.tables;
    const [row] = await connection.rows(
      sql`SELECT chain_id, seq, (SELECT MAX(position) FROM ${outbox}) FROM ${head} WHERE id = 1`,
    );
    return row && { chainId: String(row[0]), seq: Number(row[1]), position: Number(row[2]) };
  }

  /** Makes the cursors that are missing, and notes of the others that their sinks are still wanted. */
  async register(connection: Connection, starts: ReadonlyMap<string, Place>): Promise<void> {
    const known = new Set((await this.all(connection, true)).map(({ name }) => name));
    for (const name of [...starts.keys()].sort()) {
      const { seq, position } = starts.get(name)!;
      await connection.run(
        known.has(name)
          ? sql`UPDATE ${this.table} SET owner = NULL, lease_until = ${this.now}
              WHERE name = ${name} AND (lease_until IS NULL OR lease_until < ${this.now})`
          : sql`INSERT INTO ${this.table} (name, seq, position, lease_until)
              VALUES (${name}, ${seq}, ${position}, ${this.now})`,
      );
    }
  }

  /** Takes the lease. Undefined if another process has it. */
  async claim(
    connection: Connection,
    name: string,
    owner: string,
    leaseMs: number,
  ): Promise<Cursor | undefined> {
    const cursor = (await this.all(connection, true)).find((each) => each.name === name);
    if (!cursor || !isFreeFor(cursor, owner)) return undefined;
    await connection.run(
      sql`UPDATE ${this.table} SET owner = ${owner}, lease_until = ${this.now} + ${leaseMs} WHERE name = ${name}`,
    );
    return cursor;
  }

  /**
   * Extends the lease, or ends it if `leaseMs` is 0, and moves the cursor to `place` if that is given.
   * Returns where the cursor is then; undefined if the lease has passed to another process.
   */
  async hold(
    connection: Connection,
    { name, owner, leaseMs }: { name: string; owner: string; leaseMs: number },
    place?: Place,
  ): Promise<Place | undefined> {
    const cursors = await this.all(connection, true);
    const cursor = cursors.find((each) => each.name === name);
    if (cursor?.owner !== owner) return undefined;
    const { seq, position } = place ?? cursor;
    await connection.run(sql`
      UPDATE ${this.table} SET seq = ${seq}, position = ${position},
        owner = ${leaseMs ? owner : null}, lease_until = ${this.now} + ${leaseMs}
      WHERE name = ${name}`);
    if (position === cursor.position) return { seq, position };
    cursor.position = position;
    return { seq, position: (await this.trim(connection, cursors)) < position ? position : 0 };
  }

  /** Deletes the cursors that `isAbandoned` picks, and returns them. */
  async forget(connection: Connection, isAbandoned: (cursor: Cursor) => boolean): Promise<Cursor[]> {
    const abandoned = (await this.all(connection, true)).filter(isAbandoned);
    for (const { name } of abandoned)
      await connection.run(sql`DELETE FROM ${this.table} WHERE name = ${name}`);
    return abandoned;
  }

  /** Deletes some of the outbox rows that every sink has got. Returns the last position deleted, or 0. */
  async trim(connection: Connection, locked?: readonly Cursor[]): Promise<number> {
    const cursors = locked ?? (await this.all(connection, true));
    const lowest = Math.min(Number.MAX_SAFE_INTEGER, ...cursors.map(({ position }) => position));
    const through = lowest && (await this.outbox.trim(connection, lowest));
    // A position is 0 or that of a row that is still there. So nothing is skipped if the database
    // hands out the positions of deleted rows again, as it may after a restart or a restore.
    if (through)
      await connection.run(sql`UPDATE ${this.table} SET position = 0 WHERE position <= ${through}`);
    return through;
  }
}
