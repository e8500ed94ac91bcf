import type { StoredEntry } from '../../entry/entry-row.js';
import type { Database } from '../database.js';
import type { Connection } from '../dialect.js';
import type { SqlFunctions } from '../sql-functions.js';
import { join, raw, sql, type Sql } from '../sql.js';
import { combine } from '../tables/conditions.js';
import { readEntry, type EntryTable } from '../tables/entry-table.js';
import { PAGE_ROWS, mapPage, type Page } from '../tables/paging.js';
import type { Ordering, Position } from './ordering.js';

/** One of the conditions of a search, with what is known of the index that serves it. */
export interface Term {
  sql: Sql;
  /** `narrow` is an index that finds few entries, such as that of a transaction. */
  index?: 'type' | 'user' | 'tenant' | 'narrow';
  /** Two conditions of which exactly one holds when `sql` does, each with an index of its own. */
  halves?: readonly [Sql, Sql];
}

/** Which entries to read, and in which order. */
export interface Search {
  terms: readonly Term[];
  ordering: Ordering;
}

export function conditionOf(terms: readonly Term[]): Sql {
  return combine(
    'AND',
    terms.map((term) => term.sql),
  );
}

export interface Found extends StoredEntry {
  position: Position;
}

/** Below this many matches, sorting them all is quicker than looking for them in order. */
const FEW = 2000;

/** Joins pages by id. What lies beyond the end of an unfinished one must wait: that one may have more before it. */
function merged(pages: readonly Page<Found>[], descending: boolean, limit: number): Page<Found> {
  const sign = descending ? -1 : 1;
  const all = pages.flatMap(({ items }) => items).sort((a, b) => sign * Number(BigInt(a.id) - BigInt(b.id)));
  const ends = pages.filter(({ isLast }) => !isLast).map(({ items }) => all.indexOf(items.at(-1)!) + 1);
  return {
    items: all.slice(0, Math.min(limit, ...ends)),
    isLast: !ends.length && all.length < limit,
    nextSize: Math.min(
      ...pages.filter(({ items }) => items.length).map(({ nextSize }) => nextSize),
      PAGE_ROWS,
    ),
  };
}

/** Lists and counts entries. */
export class EntrySearch {
  readonly fn: SqlFunctions;

  constructor(
    private readonly database: Database,
    private readonly entries: EntryTable,
  ) {
    this.fn = database.dialect.searchFunctions(database.dialect);
  }

  async page(
    connection: Connection,
    search: Search,
    after: Position | undefined,
    limit: number,
    bytes?: number,
  ): Promise<Page<Found>> {
    const { ordering, terms } = search;
    const split = ordering.isById ? terms.find(({ halves }) => halves) : undefined;
    if (split) {
      // Joined by OR, all entries of the record would be sorted for every page.
      const pages: Page<Found>[] = [];
      for (const half of split.halves!) {
        const own = terms.map((term): Term => (term === split ? { sql: half, index: 'narrow' } : term));
        pages.push(await this.page(connection, { ordering, terms: own }, after, limit, bytes));
      }
      return merged(pages, ordering.keys[0]!.descending, limit);
    }
    const conditions = await this.steered(connection, search);
    const where = combine('AND', after ? [ordering.after(after), ...conditions] : conditions);
    const statement = (columns: Sql): Sql => sql`
      SELECT ${columns}, ${ordering.columns} FROM ${after ? this.fromDeep(search) : this.entries.from}
      WHERE ${where} ORDER BY ${ordering.clause} LIMIT ${limit}`;
    const page = await this.entries.rowPage(connection, statement, { limit, bytes });
    return mapPage(page, (cells) => ({ ...readEntry(cells), position: ordering.position(cells) }));
  }

  async count(connection: Connection, where: Sql): Promise<number> {
    const [row] = await connection.rows(sql`SELECT COUNT(*) FROM ${this.matching(where)}`);
    return Number(row![0]);
  }

  /** Oldest day first, in UTC. */
  async countByDay(connection: Connection, where: Sql): Promise<[day: string, count: number][]> {
    const day = this.fn.day('e.created_at');
    const first = raw(this.database.dialect.readTime('MIN(e.created_at)'));
    const rows = await connection.rows(
      sql`SELECT ${first}, COUNT(*) FROM ${this.matching(where)} GROUP BY ${day} ORDER BY 1`,
    );
    return rows.map(([time, count]) => [String(time).slice(0, 10), Number(count)]);
  }

  /** How many lie from each of these instants up to the next. They are ISO 8601, and in order. */
  async countBetween(connection: Connection, where: Sql, edges: readonly string[]): Promise<number[]> {
    const times = edges.map((edge) => this.database.dialect.time(edge));
    const sums = times.slice(1).map((end) => sql`COUNT(CASE WHEN e.created_at < ${end} THEN 1 END)`);
    const within = combine('AND', [
      where,
      sql`e.created_at >= ${times[0]!} AND e.created_at < ${times.at(-1)!}`,
    ]);
    const [row] = await connection.rows(sql`SELECT ${join(sums)} FROM ${this.matching(within)}`);
    return row!.map((count, at) => Number(count) - Number(row![at - 1] ?? 0));
  }

  /** The most frequent values of a column, null left out. */
  async countBy(
    connection: Connection,
    where: Sql,
    column: 'event' | 'outcome' | 'entity_type' | 'user_id',
    top: number,
  ): Promise<[value: string, count: number][]> {
    const value = raw(`e.${column}`);
    const matching = this.matching(combine('AND', [where, sql`${value} IS NOT NULL`]));
    const rows = await connection.rows(sql`
      SELECT MIN(${value}), COUNT(*) FROM ${matching} GROUP BY ${this.fn.exact(value)}
      ORDER BY COUNT(*) DESC, ${this.fn.exact(sql`MIN(${value})`)} LIMIT ${top}`);
    return rows.map(([text, count]) => [String(text), Number(count)]);
  }

  private matching(where: Sql): Sql {
    // SQLite would look up the link of every entry, whether or not it is asked about.
    const usesLink = /\bc\./.test(where.render(() => ''));
    return sql`${usesLink ? this.entries.from : sql`${this.database.tables.logs} e`} WHERE ${where}`;
  }

  /** MariaDB would enter the index at the user's or tenant's newest entry, and read all the way to the page. */
  private fromDeep({ terms, ordering }: Search): Sql {
    const { dialect, tables } = this.database;
    const has = (name: Term['index']): boolean => terms.some(({ index }) => index === name);
    const index = (['user', 'tenant'] as const).find(has);
    if (!ordering.isById || !index || has('narrow')) return this.entries.from;
    const hint = dialect.forceIndex(`${tables.prefix}logs_${index}`);
    return sql`${tables.logs} e ${hint} LEFT JOIN ${tables.chain} c ON c.entry_id = e.id`;
  }

  /**
   * SQLite, and at times MySQL, takes an index that is not in the wanted order and sorts all that it
   * finds. Where that is much, the condition is put in a form that hides the index.
   */
  private async steered(connection: Connection, { terms, ordering }: Search): Promise<Sql[]> {
    const { tables } = this.database;
    const steers = this.fn.sortsNeedlessly && ordering.keys.every(({ nullable }) => !nullable);
    const unsorted: Term['index'][] = !steers ? [] : ordering.isById ? ['type'] : ['type', 'user', 'tenant'];
    const hasNarrow = terms.some(({ index }) => index === 'narrow');
    const conditions: Sql[] = [];
    for (const { sql: condition, index } of terms) {
      const probe = sql`SELECT 1 FROM ${tables.logs} e WHERE ${condition} LIMIT 1 OFFSET ${FEW}`;
      const isMany = !hasNarrow && unsorted.includes(index) && (await connection.rows(probe)).length > 0;
      conditions.push(isMany ? sql`CASE WHEN ${condition} THEN 1 END = 1` : condition);
    }
    return conditions;
  }
}
