import type { Link, StoredEntry } from '../../entry/entry-row.js';
import type { Database } from '../database.js';
import type { Connection } from '../dialect.js';
import { idLiteral, join, raw, sql, type Sql } from '../sql.js';
import { LAST_SEQUENCE } from './chain-table.js';
import { readLink, type EntryTable } from './entry-table.js';

/** What waits to be sealed. */
export interface Backlog {
  count: number;
  /** When the waiting entry with the lowest id was recorded. */
  oldest: Date | null;
}

/** Finds what walking along the links cannot. Each question is one statement, so it sees one moment. */
export class ChainChecks {
  constructor(private readonly database: Database) {}

  async backlog(connection: Connection): Promise<Backlog> {
    const { dialect, tables } = this.database;
    const [row] = await connection.rows(sql`
      SELECT (SELECT COUNT(*) FROM ${tables.waiting}),
        (SELECT ${raw(dialect.readTime('created_at'))} FROM ${tables.logs}
         WHERE id = (SELECT MIN(entry_id) FROM ${tables.waiting}))`);
    return { count: Number(row![0]), oldest: row![1] ? new Date(row![1]) : null };
  }

  /** The id that ends the next `count` entries after `after`; undefined if there are none. */
  async idRange(
    connection: Connection,
    after: string | undefined,
    count: number,
  ): Promise<{ through: string | undefined; isLast: boolean }> {
    const [row] = await connection.rows(sql`
      SELECT MAX(id), COUNT(*) FROM
        (SELECT id FROM ${this.database.tables.logs} WHERE ${between(raw('id'), after)}
         ORDER BY id LIMIT ${count}) e`);
    return { through: row![0]?.toString(), isLast: Number(row![1]) < count };
  }

  /** The id before the newest `count` entries; undefined if there are no more than those. */
  async idBeforeNewest(connection: Connection, count: number): Promise<string | undefined> {
    const { logs } = this.database.tables;
    return (await ids(connection, sql`SELECT id FROM ${logs} ORDER BY id DESC LIMIT 1 OFFSET ${count}`))[0];
  }

  /** Chained entries in a range of ids, open where undefined, that have neither a link nor a waiting mark. */
  unlinked(
    connection: Connection,
    after: string | undefined,
    through: string | undefined,
    limit: number,
  ): Promise<string[]> {
    return this.unlinkedWhere(connection, (column) => between(column, after, through), limit);
  }

  unlinkedAmong(connection: Connection, entryIds: readonly string[]): Promise<string[]> {
    const among = (column: Sql): Sql => sql`${column} IN (${join(entryIds.map(idLiteral))})`;
    return this.unlinkedWhere(connection, among, entryIds.length);
  }

  private unlinkedWhere(connection: Connection, holds: (id: Sql) => Sql, limit: number): Promise<string[]> {
    const { tables } = this.database;
    return ids(
      connection,
      sql`SELECT e.id FROM ${tables.logs} e WHERE ${holds(raw('e.id'))} AND e.chained
        AND NOT EXISTS (SELECT 1 FROM ${tables.chain} c WHERE c.entry_id = e.id AND ${holds(raw('c.entry_id'))})
        AND NOT EXISTS (SELECT 1 FROM ${tables.waiting} w WHERE w.entry_id = e.id)
        ORDER BY e.id LIMIT ${limit}`,
    );
  }

  /** The link with this number or, if that is gone, the nearest before it. */
  async linkAtOrBefore(connection: Connection, sequence: number): Promise<Link | undefined> {
    const [cells] = await connection.rows(sql`
      SELECT seq, entry_id, key_id, prev_hash, hash FROM ${this.database.tables.chain}
      WHERE seq BETWEEN 1 AND ${sequence} ORDER BY seq DESC LIMIT 1`);
    return cells && readLink(cells)!;
  }

  /** Links with a number that no chain has, which no walk comes to and which would make an entry look sealed. */
  async linksOutOfRange(
    connection: Connection,
    limit: number,
  ): Promise<Pick<Link, 'sequence' | 'entryId'>[]> {
    const rows = await connection.rows(
      sql`SELECT seq, entry_id FROM ${this.database.tables.chain} WHERE seq < 1 OR seq > ${LAST_SEQUENCE} ORDER BY seq LIMIT ${limit}`,
    );
    return rows.map(([sequence, entryId]) => ({ sequence: Number(sequence), entryId: String(entryId) }));
  }

  /** A page of the oldest chained entries that wait. They may have been sealed by the time they are read. */
  async waitingEntries(connection: Connection, entries: EntryTable, limit: number): Promise<StoredEntry[]> {
    const { tables } = this.database;
    const marked = await ids(
      connection,
      sql`SELECT w.entry_id FROM ${tables.waiting} w
        WHERE (SELECT e.chained FROM ${tables.logs} e WHERE e.id = w.entry_id) ORDER BY w.entry_id LIMIT ${limit}`,
    );
    return marked.length
      ? (await entries.page(connection, sql`e.id IN (${join(marked.map(idLiteral))})`, limit)).items
      : [];
  }

  async count(connection: Connection, entries: EntryTable, where: Sql): Promise<number> {
    const [row] = await connection.rows(sql`SELECT COUNT(*) FROM ${entries.from} WHERE ${where}`);
    return Number(row![0]);
  }

  /** Waiting marks for an entry that is absent, or sealed already. */
  strayMarks(connection: Connection, limit: number): Promise<string[]> {
    const { tables } = this.database;
    return ids(
      connection,
      sql`SELECT w.entry_id FROM ${tables.waiting} w
        WHERE (SELECT e.id FROM ${tables.logs} e WHERE e.id = w.entry_id) IS NULL
          OR (SELECT c.seq FROM ${tables.chain} c WHERE c.entry_id = w.entry_id) IS NOT NULL
        ORDER BY w.entry_id LIMIT ${limit}`,
    );
  }

  /** Chained entries that wait and were made without a key. */
  waitingUnkeyed(connection: Connection, limit: number): Promise<string[]> {
    const { tables } = this.database;
    return ids(
      connection,
      sql`SELECT w.entry_id FROM ${tables.waiting} w
        WHERE (SELECT e.chained AND e.key_id IS NULL FROM ${tables.logs} e WHERE e.id = w.entry_id)
        ORDER BY w.entry_id LIMIT ${limit}`,
    );
  }

  /**
   * Digests that several entries of these times share, each with the lowest id that has it. A copy
   * that verifies has the time of its original, so the index on the time finds it.
   */
  async repeatedDigests(connection: Connection, times: readonly string[]): Promise<Map<string, string>> {
    if (!times.length) return new Map();
    const { dialect, tables } = this.database;
    const sorted = times.toSorted().map((time) => dialect.time(time));
    // The range keeps PostgreSQL on the index when the table has no statistics.
    const rows = await connection.rows(sql`
      SELECT digest, MIN(id) FROM ${tables.logs}
      WHERE created_at IN (${join(sorted)}) AND created_at BETWEEN ${sorted[0]!} AND ${sorted.at(-1)!}
      GROUP BY digest HAVING COUNT(*) > 1`);
    return new Map(rows.map(([digest, id]) => [String(digest), String(id)]));
  }
}

/** Always has two ends: on a table with no statistics, PostgreSQL uses an index only for such a range. */
function between(column: Sql, after: string | undefined, through = '9223372036854775807'): Sql {
  const from = after === undefined ? raw('>= -9223372036854775808') : sql`> ${idLiteral(after)}`;
  return sql`${column} ${from} AND ${column} <= ${idLiteral(through)}`;
}

async function ids(connection: Connection, statement: Sql): Promise<string[]> {
  return (await connection.rows(statement)).map(([id]) => String(id));
}
