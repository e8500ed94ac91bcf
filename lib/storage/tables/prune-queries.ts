import type { Link } from '../../entry/entry-row.js';
import { SYSTEM_TYPE } from '../../entry/system-entries.js';
import type { Database } from '../database.js';
import type { Connection } from '../dialect.js';
import { idLiteral, join, raw, sql, type Sql } from '../sql.js';
import { combine, equalsAny, ofTypes } from './conditions.js';
import { readLink } from './entry-table.js';

/** Entries from before an instant: those of `types`, or else all but those of `exceptTypes`; and likewise for tenants. */
export interface Cutoff {
  before: string;
  types?: string[];
  exceptTypes?: string[];
  tenants?: readonly (string | null)[];
  exceptTenants?: readonly (string | null)[];
}

/** How many entries are old enough, and between which ids or sequence numbers they lie. */
export interface Extent {
  count: number;
  first: string;
  last: string;
}

/** A link, with as much of its entry as it takes to choose. */
export interface Candidate {
  link: Link;
  isSystem: boolean;
  isOld: boolean;
}

const WINDOW = 2000;
const IS_SYSTEM = sql`e.kind = 'system' AND e.entity_type = ${SYSTEM_TYPE}`;

/**
 * The SQL of pruning. Scans take a window of the primary key and judge it in the select list: with
 * the age in the WHERE clause, a planner may sort all old entries again for each window.
 */
export class PruneQueries {
  private readonly isOld: Sql;

  constructor(
    private readonly database: Database,
    cutoffs: readonly Cutoff[],
  ) {
    const rules = cutoffs.map(({ before, types, exceptTypes, tenants, exceptTenants }) => {
      const whose = (ids: readonly (string | null)[]): Sql => equalsAny(raw('e.tenant_id'), ids);
      const age = combine('AND', [
        sql`e.created_at < ${database.dialect.time(before)}`,
        ...(tenants ? [whose(tenants)] : []),
        ...(exceptTenants ? [sql`(${whose(exceptTenants)}) IS NOT TRUE`] : []),
      ]);
      if (types) return sql`${age} AND ${ofTypes(types)}`;
      return exceptTypes?.length
        ? sql`${age} AND (e.entity_type IS NULL OR NOT ${ofTypes(exceptTypes)})`
        : age;
    });
    this.isOld = sql`e.kind <> 'system' AND ((${join(rules, ') OR (')}))`;
  }

  lightExtent(connection: Connection): Promise<Extent | undefined> {
    return extent(
      connection,
      sql`SELECT COUNT(*), MIN(e.id), MAX(e.id) FROM ${this.database.tables.logs} e
        WHERE NOT e.chained AND ${this.isOld}`,
    );
  }

  chainedExtent(connection: Connection, headSequence: number): Promise<Extent | undefined> {
    const { tables } = this.database;
    return extent(
      connection,
      sql`SELECT COUNT(*), MIN(c.seq), MAX(c.seq) FROM ${tables.logs} e JOIN ${tables.chain} c ON c.entry_id = e.id
        WHERE c.seq BETWEEN 1 AND ${headSequence} AND ${this.isOld}`,
    );
  }

  /** The old light entries in the next window of ids. `through` ends the window, if it has any entry. */
  async lightWindow(
    connection: Connection,
    after: string,
    last: string,
  ): Promise<{ old: { id: string; isWaiting: boolean }[]; through: string | undefined }> {
    const { tables } = this.database;
    // An entry that has a link is not light, whatever its flag has been made to say.
    const rows = await connection.rows(sql`
      SELECT e.id, CASE WHEN NOT e.chained AND ${this.isOld}
          AND (SELECT c.seq FROM ${tables.chain} c WHERE c.entry_id = e.id) IS NULL THEN 1 END,
        (SELECT w.entry_id FROM ${tables.waiting} w WHERE w.entry_id = e.id)
      FROM (SELECT id, chained, kind, entity_type, tenant_id, created_at FROM ${tables.logs}
            WHERE id > ${idLiteral(after)} ORDER BY id LIMIT ${WINDOW}) e
      WHERE e.id <= ${idLiteral(last)} ORDER BY e.id`);
    return {
      old: rows
        .filter((row) => row[1] !== null)
        .map(([id, , mark]) => ({ id: String(id), isWaiting: mark !== null })),
      through: rows.at(-1)?.[0]?.toString(),
    };
  }

  async linkWindow(connection: Connection, after: number): Promise<Candidate[]> {
    const { tables } = this.database;
    const rows = await connection.rows(sql`
      SELECT c.seq, c.entry_id, c.key_id, c.prev_hash, c.hash,
        (SELECT CASE WHEN ${this.isOld} THEN 'old' WHEN ${IS_SYSTEM} THEN 'system' END
         FROM ${tables.logs} e WHERE e.id = c.entry_id)
      FROM (SELECT * FROM ${tables.chain} WHERE seq > ${after} ORDER BY seq LIMIT ${WINDOW}) c ORDER BY c.seq`);
    return rows.map((row) => ({
      link: readLink(row)!,
      isSystem: row[5] === 'system',
      isOld: row[5] === 'old',
    }));
  }

  async hasOrdinaryLinkBefore(connection: Connection, sequence: number): Promise<boolean> {
    const { tables } = this.database;
    const rows = await connection.rows(sql`
      SELECT c.seq FROM ${tables.chain} c
      WHERE c.seq < ${sequence} AND NOT EXISTS (SELECT 1 FROM ${tables.logs} e WHERE e.id = c.entry_id AND ${IS_SYSTEM})
      ORDER BY c.seq LIMIT 1`);
    return rows.length > 0;
  }

  /** The sequence number that each sink has reached, by its name. */
  async cursors(connection: Connection): Promise<Map<string, number>> {
    const rows = await connection.rows(sql`SELECT name, seq FROM ${this.database.tables.cursors}`);
    return new Map(rows.map(([name, sequence]) => [String(name), Number(sequence)]));
  }

  async outboxAfter(connection: Connection, position: string): Promise<{ position: string; id: string }[]> {
    const rows = await connection.rows(sql`
      SELECT position, entry_id FROM ${this.database.tables.outbox}
      WHERE position > ${idLiteral(position)} ORDER BY position LIMIT ${WINDOW}`);
    return rows.map(([at, id]) => ({ position: String(at), id: String(id) }));
  }

  /** Which of these sequence numbers still have their link. */
  async remaining(connection: Connection, sequences: readonly number[]): Promise<Set<number>> {
    if (!sequences.length) return new Set();
    const rows = await connection.rows(
      sql`SELECT seq FROM ${this.database.tables.chain} WHERE seq IN (${idList(sequences)})`,
    );
    return new Set(rows.map(([sequence]) => Number(sequence)));
  }

  /** Which of these ids are old light entries now. SQLite gives the id of a rolled-back entry to the next. */
  async stillLight(connection: Connection, ids: readonly string[]): Promise<string[]> {
    if (!ids.length) return [];
    const { tables } = this.database;
    const rows = await connection.rows(sql`
      SELECT e.id, CASE WHEN NOT e.chained AND ${this.isOld}
        AND (SELECT w.entry_id FROM ${tables.waiting} w WHERE w.entry_id = e.id) IS NULL THEN 1 END
      FROM ${tables.logs} e WHERE ${ofIds(ids)}`);
    return rows.filter((row) => row[1] !== null).map(([id]) => String(id));
  }

  /** Deletes rows by their primary key, and returns how many there were. */
  async delete(
    connection: Connection,
    from: keyof typeof KEYS,
    keys: readonly (string | number)[],
  ): Promise<number> {
    if (!keys.length) return 0;
    const { dialect, tables } = this.database;
    return connection.run(dialect.deleteByKey(tables[from], KEYS[from], keys));
  }

  /** Fails as a real delete would if this user may not prune. */
  async tryDeleting(connection: Connection): Promise<void> {
    await connection.run(sql`DELETE FROM ${this.database.tables.logs} WHERE 1 = 0`);
  }
}

const KEYS = { logs: 'id', chain: 'seq' } as const;

export function idList(ids: readonly (string | number)[]): Sql {
  return raw(ids.map((id) => BigInt(id)).join(','));
}

/** A condition for `EntryTable`. */
export function ofIds(ids: readonly string[]): Sql {
  return sql`e.id IN (${idList(ids)})`;
}

async function extent(connection: Connection, statement: Sql): Promise<Extent | undefined> {
  const [count, first, last] = (await connection.rows(statement))[0]!;
  return Number(count) ? { count: Number(count), first: String(first), last: String(last) } : undefined;
}
