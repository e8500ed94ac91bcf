import type { EntryRow, Link } from '../../entry/entry-row.js';
import type { Database } from '../database.js';
import type { Connection, Dialect } from '../dialect.js';
import { idLiteral, join, raw, sql, type Sql } from '../sql.js';
import { readLink, readRow, type EntryTable } from './entry-table.js';
import { mapPage, type Page } from './paging.js';

/** No chain gets further, and beyond it a number and the next can be the same. */
export const LAST_SEQUENCE = Number.MAX_SAFE_INTEGER;

/** The newest link of a chain, or its start. */
export interface Head {
  chainId: string;
  /** Always one that a statement can compare with `seq`; -1 if the stored one is none that a chain can have. */
  sequence: number;
  hash: string;
  keyId: string | null;
}

export interface WaitingEntry {
  id: string;
  digest: string;
  chained: boolean;
}

/** A link and the entry that it names; `row` is null if that entry is gone. */
export interface LinkedRow {
  link: Link;
  row: EntryRow | null;
}

function linkValues(links: readonly Link[], dialect: Dialect): string {
  const text = (value: string | null): string => (value === null ? 'NULL' : dialect.literal(value));
  const tuples = links.map(
    (link) => `(${link.sequence},${link.entryId},${text(link.keyId)},${text(link.prevHash)},'${link.hash}')`,
  );
  return `VALUES ${tuples.join(',')}`;
}

/** The SQL of sealing, and of reading the chain in order. */
export class ChainTable {
  constructor(
    private readonly database: Database,
    private readonly entries: EntryTable,
  ) {}

  /** With `lock: 'skip'`, there is no result while another sealer works. */
  async head(connection: Connection, lock?: 'wait' | 'skip'): Promise<Head | undefined> {
    const { dialect, tables } = this.database;
    const [row] = await connection.rows(sql`
      SELECT chain_id, seq, hash, key_id FROM ${tables.head} WHERE id = 1
      ${lock ? dialect.forUpdate(lock === 'skip') : raw('')}`);
    if (!row) return undefined;
    const [chainId, sequence, hash, keyId] = row as [string, string, string, string | null];
    const length = Number(sequence);
    return { chainId, sequence: Number.isSafeInteger(length) && length >= 0 ? length : -1, hash, keyId };
  }

  /** The id of the newest committed entry that has a waiting mark. */
  async newestWaiting(connection: Connection): Promise<string | undefined> {
    const [row] = await connection.rows(sql`SELECT MAX(entry_id) FROM ${this.database.tables.waiting}`);
    return row![0]?.toString();
  }

  /**
   * Committed entries that wait, oldest first. A mark for an entry that is absent or sealed already
   * is passed over, and stays for verification to report.
   */
  async waiting(connection: Connection, limit: number, only?: 'keyed' | 'unkeyed'): Promise<WaitingEntry[]> {
    const { tables } = this.database;
    const usable = only ? `AND (e.key_id IS ${only === 'keyed' ? 'NOT ' : ''}NULL OR NOT e.chained)` : '';
    const found: WaitingEntry[] = [];
    for (let after = raw(''); found.length < limit;) {
      const wanted = limit - found.length;
      // Subqueries pin the plan to lookups by key: statistics of a queue table are always stale.
      const rows = await connection.rows(sql`
        SELECT w.entry_id,
          (SELECT CASE WHEN e.chained THEN e.digest ELSE '' END FROM ${tables.logs} e WHERE e.id = w.entry_id ${raw(usable)}),
          (SELECT c.seq FROM ${tables.chain} c WHERE c.entry_id = w.entry_id)
        FROM (SELECT entry_id FROM ${tables.waiting} ${after} ORDER BY entry_id LIMIT ${wanted}) w
        ORDER BY w.entry_id`);
      for (const [id, digest, sequence] of rows) {
        if (digest === null || sequence !== null) continue;
        found.push({ id: String(id), digest: digest as string, chained: digest !== '' });
      }
      if (rows.length < wanted) break;
      after = sql`WHERE entry_id > ${idLiteral(String(rows.at(-1)![0]))}`;
    }
    return found;
  }

  /** Adds links and moves the head, which the caller has locked. */
  async append(connection: Connection, links: readonly Link[]): Promise<void> {
    const last = links.at(-1);
    if (!last) return;
    const { dialect, tables } = this.database;
    const rows = raw(dialect.linkRows?.(links) ?? linkValues(links, dialect));
    await connection.run(sql`INSERT INTO ${tables.chain} (seq, entry_id, key_id, prev_hash, hash) ${rows}`);
    await connection.run(sql`
      UPDATE ${tables.head} SET seq = ${last.sequence}, hash = ${last.hash}, key_id = ${last.keyId} WHERE id = 1`);
  }

  /** Removes the waiting marks. Light entries have one only for the sake of sinks, and go to the outbox. */
  async unmark(connection: Connection, entries: readonly WaitingEntry[]): Promise<void> {
    if (!entries.length) return;
    const { dialect, tables } = this.database;
    const light = entries.filter((entry) => !entry.chained).map((entry) => sql`(${idLiteral(entry.id)})`);
    if (light.length)
      await connection.run(sql`INSERT INTO ${tables.outbox} (entry_id) VALUES ${join(light)}`);
    await connection.run(
      dialect.deleteByKey(
        tables.waiting,
        'entry_id',
        entries.map(({ id }) => id),
      ),
    );
  }

  /** The link with this sequence number, unless it is gone. */
  async link(connection: Connection, sequence: number): Promise<Link | null> {
    const [cells] = await connection.rows(sql`
      SELECT seq, entry_id, key_id, prev_hash, hash FROM ${this.database.tables.chain} WHERE seq = ${sequence}`);
    return cells ? readLink(cells) : null;
  }

  /** The next links after a sequence number, with their entries. */
  async links(connection: Connection, after: number, limit: number): Promise<Page<LinkedRow>> {
    const { tables } = this.database;
    const statement = (columns: Sql): Sql => sql`
      SELECT ${columns}
      FROM (SELECT * FROM ${tables.chain} WHERE seq > ${after} AND seq <= ${LAST_SEQUENCE} ORDER BY seq LIMIT ${limit}) c
      LEFT JOIN ${tables.logs} e ON e.id = c.entry_id`;
    const page = await this.entries.rowPage(connection, statement, { limit }, (cells) => Number(cells[0]));
    return mapPage(page, (cells) => ({ link: readLink(cells)!, row: readRow(cells) }));
  }
}
