import type { StoredEntry } from '../../entry/entry-row.js';
import type { Database } from '../database.js';
import type { Cell, Connection } from '../dialect.js';
import { raw, sql, type Sql } from '../sql.js';
import { readRow, type EntryTable } from './entry-table.js';
import { mapPage, type Page } from './paging.js';

/** A place in the outbox; `entry` is null if that entry is gone. */
export interface OutboxRow {
  position: number;
  entry: StoredEntry | null;
}

/** How many rows one statement counts or deletes. */
const MOST_ROWS = 10_000;

/** The light entries that some sink still has to get. The sealer adds them under its lock, so in commit order. */
export class OutboxTable {
  constructor(
    private readonly database: Database,
    private readonly entries: EntryTable,
  ) {}

  async after(connection: Connection, position: number, limit: number): Promise<Page<OutboxRow>> {
    const { tables } = this.database;
    const statement = (columns: Sql): Sql => sql`
      SELECT ${columns}, o.position
      FROM (SELECT * FROM ${tables.outbox} WHERE position > ${position} ORDER BY position LIMIT ${limit}) o
      LEFT JOIN ${tables.logs} e ON e.id = o.entry_id
      LEFT JOIN ${tables.chain} c ON c.entry_id = o.entry_id`;
    const positionOf = (cells: Cell[]): number => Number(cells.at(-1));
    return mapPage(await this.entries.rowPage(connection, statement, { limit }, positionOf), (cells) => {
      const row = readRow(cells);
      return { position: positionOf(cells), entry: row && { id: String(cells[5]), row, link: null } };
    });
  }

  /** Exact for a short backlog. The rest of a long one is told from its positions, which may have gaps. */
  async countAfter(connection: Connection, position: number, newest: number): Promise<number> {
    const [row] = await connection.rows(sql`
      SELECT COUNT(*), MAX(position) FROM (SELECT position FROM ${this.database.tables.outbox}
        WHERE position > ${position} ORDER BY position LIMIT ${MOST_ROWS}) o`);
    const count = Number(row![0]);
    return count < MOST_ROWS ? count : count + Math.max(0, newest - Number(row![1]));
  }

  /** When the next chained entry or the next light one was recorded, whichever is older. */
  async oldestAfter(connection: Connection, seq: number, position: number): Promise<number | undefined> {
    const { dialect, tables } = this.database;
    const time = sql`SELECT ${raw(dialect.readTime('created_at'))} FROM ${tables.logs} WHERE id =`;
    const [row] = await connection.rows(sql`SELECT
      (${time} (SELECT entry_id FROM ${tables.chain} WHERE seq > ${seq} ORDER BY seq LIMIT 1)),
      (${time} (SELECT entry_id FROM ${tables.outbox} WHERE position > ${position} ORDER BY position LIMIT 1))`);
    const times = row!.flatMap((cell) => (cell === null ? [] : [Date.parse(String(cell))]));
    return times.length ? Math.min(...times) : undefined;
  }

  /** Deletes the oldest rows, none past `position`. Returns the last position deleted, or 0. */
  async trim(connection: Connection, position: number): Promise<number> {
    const { outbox } = this.database.tables;
    const [row] = await connection.rows(sql`
      SELECT MAX(position) FROM
        (SELECT position FROM ${outbox} WHERE position <= ${position} ORDER BY position LIMIT ${MOST_ROWS}) o`);
    const through = Number(row![0]);
    if (through) await connection.run(sql`DELETE FROM ${outbox} WHERE position <= ${through}`);
    return through;
  }
}
