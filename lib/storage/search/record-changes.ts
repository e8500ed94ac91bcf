import type { AuditEntry } from '../../entry/audit-entry.js';
import { toAuditEntry, type StoredEntry } from '../../entry/entry-row.js';
import { addTo } from '../../entry/grouping.js';
import { ENTITY_ID_LENGTH } from '../../entry/text.js';
import type { Database } from '../database.js';
import type { Connection } from '../dialect.js';
import { idLiteral, raw, sql, type Sql } from '../sql.js';
import { combine, equalsAny, ofSystemEvents, ofTypes } from '../tables/conditions.js';
import type { EntryTable } from '../tables/entry-table.js';
import { FIRST_PAGE, paged } from '../tables/paging.js';
import type { Cutoff } from '../tables/prune-queries.js';
import { EntrySearch, type Found, type Term } from './entry-search.js';
import { member } from './json-values.js';
import { Ordering, idKey, timeKey } from './ordering.js';
import { ofRecords } from './selection.js';
import { compareTime, createdAtTest } from './time-span.js';

const CHANGES = raw("e.kind = 'change' AND COALESCE(e.hook, '') <> 'afterRead'");
const RECENT_PRUNES = 50;
const OPEN_KEYS = 4;

interface ChangeParts {
  database: Database;
  entries: EntryTable;
  /** Makes an entry of a stored one. */
  read: (stored: StoredEntry) => AuditEntry;
  /** Whose entries are read. What was pruned of others is then no loss. */
  tenants?: readonly (string | null)[] | undefined;
}

/** Reads the changes of one table's records over one connection. */
export class RecordChanges {
  private readonly search: EntrySearch;
  private lastEntry: AuditEntry | undefined;
  private horizon: Promise<number> | undefined;
  /** The changes of one key that have been read already, newest first. */
  private known: [key: string, changes: AuditEntry[]] | undefined;

  constructor(
    private readonly parts: ChangeParts,
    private readonly connection: Connection,
    private readonly types: readonly string[],
    /** Limits every entry that is read, as to a tenant. */
    private readonly bounds: readonly Sql[] = [],
  ) {
    this.search = new EntrySearch(parts.database, parts.entries);
  }

  async entry(id: string): Promise<AuditEntry | undefined> {
    if (this.lastEntry?.id === id) return this.lastEntry;
    const where = combine('AND', [sql`e.id = ${idLiteral(id)}`, ...this.bounds]);
    return (this.lastEntry = (await this.parts.entries.select(this.connection, where, raw(''))).map(
      toAuditEntry,
    )[0]);
  }

  /** The changes that gave, had or took away a key, starting beyond the entry with the id `from`. */
  async *ofKey(key: string, direction: 'asc' | 'desc', from?: string): AsyncGenerator<AuditEntry> {
    if (this.known?.[0] === key) {
      const [changes, sign] = direction === 'desc' ? [this.known[1], -1n] : [this.known[1].toReversed(), 1n];
      return yield* changes.filter(({ id }) => from === undefined || (BigInt(id) - BigInt(from)) * sign > 0);
    }
    const { fn } = this.search;
    const search = {
      terms: [ofRecords(fn, this.types, [key]), { sql: combine('AND', [CHANGES, ...this.bounds]) }],
      ordering: new Ordering(fn, [idKey(direction === 'desc')]),
    };
    const start = from === undefined ? undefined : [from];
    const pages = paged<Found>((last, limit) =>
      this.search.page(this.connection, search, last?.position ?? start, limit),
    );
    for await (const page of pages) for (const entry of page) yield this.parts.read(entry);
  }

  /**
   * Gives the next change each time it is asked, under whichever key the row has by then. The pages
   * of recent keys stay open, so a row that goes back and forth costs no query for each change.
   */
  follow(direction: 'asc' | 'desc', from?: string): (key: string) => Promise<AuditEntry | undefined> {
    const open = new Map<string, AsyncGenerator<AuditEntry>>();
    const isPassed = ({ id }: AuditEntry): boolean =>
      from !== undefined && (direction === 'asc' ? BigInt(id) <= BigInt(from) : BigInt(id) >= BigInt(from));
    return async (key) => {
      if (!open.has(key)) {
        if (open.size >= OPEN_KEYS) open.clear();
        open.set(key, this.ofKey(key, direction, from));
      }
      for (;;) {
        const next = await open.get(key)!.next();
        if (next.done) return undefined;
        if (isPassed(next.value)) continue;
        from = next.value.id;
        return next.value;
      }
    };
  }

  /**
   * The changes under many keys, newest first for each. A key with more than fit in one read is
   * given without them, as is one that a row has left: `ofKey` has those.
   */
  async *ofKeys(keys: readonly string[]): AsyncGenerator<[key: string, changes: AuditEntry[] | undefined]> {
    const { database, entries } = this.parts;
    const left = new Set(keys);
    const among = (column: string): Sql => equalsAny(raw(column), [...left], ENTITY_ID_LENGTH);
    const former = await this.connection.rows(
      sql`SELECT MIN(e.former_entity_id)
        FROM ${database.tables.logs} e WHERE ${among('e.former_entity_id')} GROUP BY ${this.search.fn.exact(raw('e.former_entity_id'))}`,
    );
    for (const [key] of former) if (left.delete(String(key))) yield [String(key), undefined];
    for (let size = FIRST_PAGE; left.size;) {
      const where = combine('AND', [ofTypes(this.types), among('e.entity_id'), CHANGES, ...this.bounds]);
      const order = raw('e.entity_id DESC, e.id DESC');
      const { items: page, isLast, nextSize } = await entries.page(this.connection, where, size, order);
      const groups = new Map<string, AuditEntry[]>();
      for (const entry of page.map(this.parts.read)) {
        addTo(groups, entry.entityId!, entry);
      }
      // MySQL sorts keys that differ in trailing spaces as one, so any of those may be cut short.
      const cut = isLast ? undefined : page.at(-1)!.row.entityId!.trimEnd();
      for (const [key, changes] of groups) {
        left.delete(key);
        yield [key, key.trimEnd() === cut ? undefined : changes];
      }
      if (cut === undefined) break;
      size = nextSize;
    }
    for (const key of left) yield [key, []];
  }

  /** Gives each key in turn, and meanwhile answers for it from what has been read for all together. */
  async *eachKnown(keys: readonly string[]): AsyncGenerator<string> {
    for await (const [key, changes] of this.ofKeys(keys)) {
      this.known = changes && [key, changes];
      yield key;
    }
    this.known = undefined;
  }

  /** The next keys that entries of one type have, in the order of the index. */
  async keysAfter(type: string, after: string | undefined, limit: number): Promise<string[]> {
    const beyond = after === undefined ? raw('e.entity_id IS NOT NULL') : sql`e.entity_id > ${after}`;
    const rows = await this.connection.rows(sql`
      SELECT e.entity_id FROM ${this.parts.database.tables.logs} e
      WHERE ${combine('AND', [ofTypes([type]), beyond, ...this.bounds])} ORDER BY e.entity_id LIMIT ${limit}`);
    return [...new Set(rows.map(([key]) => String(key)))];
  }

  /** Whether a change to any of the records had been recorded by then. */
  async hadBegunBy(time: number): Promise<boolean> {
    const { fn } = this.search;
    const early = compareTime(createdAtTest(fn.dialect), 'le', { start: time, end: time + 1 });
    const terms: Term[] = [{ sql: ofTypes(this.types), index: 'type' }, { sql: early }, { sql: CHANGES }];
    const search = { terms, ordering: new Ordering(fn, [timeKey(true)]) };
    return (await this.search.page(this.connection, search, undefined, 1)).items.length > 0;
  }

  /**
   * For records whose changes are light now. A prune can take those and leave older chained ones, which
   * then no longer tell how a record stood at `time`. If so, the result passes over them as if pruned too.
   */
  async withoutOutdated(time = Infinity): Promise<RecordChanges> {
    const { fn } = this.search;
    const horizon = await this.prunedBefore();
    if (horizon === -Infinity) return this;
    const since = (start: number): Sql =>
      compareTime(createdAtTest(fn.dialect), 'ge', { start, end: start + 1 });
    const later = since(Math.min(time, horizon));
    const terms: Term[] = [{ sql: ofTypes(this.types), index: 'type' }, { sql: later }, { sql: CHANGES }];
    const search = { terms, ordering: new Ordering(fn, [timeKey(false)]) };
    const [next] = (await this.search.page(this.connection, search, undefined, 1)).items;
    // They were still being chained then, so no light one was there to lose.
    if (next?.row.chained) return this;
    const current = sql`(NOT e.chained OR ${since(horizon)})`;
    return new RecordChanges(this.parts, this.connection, this.types, [...this.bounds, current]);
  }

  /** The time before which entries of these types may have been pruned; -Infinity if none were. */
  prunedBefore(): Promise<number> {
    return (this.horizon ??= this.readHorizon());
  }

  private async readHorizon(): Promise<number> {
    const { fn } = this.search;
    // System entries have no entity id; saying so lets the index give them in order.
    const rows = await this.connection.rows(sql`
      SELECT ${member(fn, raw('e.meta'), ['cutoffs'])}, ${raw(fn.dialect.readTime('e.created_at'))}
      FROM (
        SELECT e.meta, e.created_at, e.id FROM ${this.parts.database.tables.logs} e
        WHERE ${ofSystemEvents(['pruned'])} AND e.entity_id IS NULL ORDER BY e.id DESC LIMIT ${RECENT_PRUNES}
      ) e ORDER BY e.id DESC`);
    const covers = ({ types, exceptTypes, tenants, exceptTenants }: Cutoff): boolean =>
      (this.parts.tenants?.some((id) => (tenants?.includes(id) ?? true) && !exceptTenants?.includes(id)) ??
        true) &&
      this.types.some((type) => (types?.includes(type) ?? true) && !exceptTypes?.includes(type));
    const times = rows
      .flatMap(([cutoffs, time]) =>
        cutoffs ? (JSON.parse(String(cutoffs)) as Cutoff[]) : [{ before: String(time) }],
      )
      .filter(covers)
      .map(({ before }) => Date.parse(before));
    // Older prunes are not read, as their entries are large; none reached beyond its own time.
    if (!times.length && rows.length === RECENT_PRUNES) return Date.parse(String(rows.at(-1)![1]));
    return Math.max(...times);
  }
}
