import { Readable } from 'node:stream';
import type { AuditId } from '../context/actor.js';
import { logger } from '../context/logger.js';
import type { AuditEntry } from '../entry/audit-entry.js';
import { enforce, identifier, isRecord, shape, wholeNumber } from '../entry/checks.js';
import { toAuditEntry, type StoredEntry } from '../entry/entry-row.js';
import { AuditInputError } from '../entry/errors.js';
import {
  DEFAULT_LIMIT,
  HISTORY_CHECK,
  MAX_LIMIT,
  TENANT_CHECK,
  criteriaCheck,
  type AuditCriteria,
  type HistoryOptions,
  type TenantOptions,
} from '../query/criteria.js';
import { readCursor, writeCursor } from '../query/cursor.js';
import { EXPORT_CHECK, exportStream, type ExportOptions, type ExportParts } from '../query/export.js';
import { REPORT_CHECK, Reporter, type ReportOptions, type ReportParts } from '../query/report/reporter.js';
import type { ReportCriteria } from '../query/report/scope.js';
import { planSearch } from '../query/search-plan.js';
import { readStats, type AuditStats } from '../query/stats.js';
import type { EntityType } from '../recording/pipeline/subject.js';
import type { Connection } from '../storage/dialect.js';
import {
  EntrySearch,
  conditionOf,
  type Found,
  type Search,
  type Term,
} from '../storage/search/entry-search.js';
import type { Position } from '../storage/search/ordering.js';
import { ofRecords } from '../storage/search/selection.js';
import type { Sql } from '../storage/sql.js';
import { paged, type Page } from '../storage/tables/paging.js';
import type { BaselineOptions, BaselineResult } from './baseline.js';
import { splitFamilies } from './descendants.js';
import type { Drift, DriftOptions } from './drift.js';
import type { AuditPoint } from './point.js';
import { toSnapshot, type RecordState, type Snapshot } from './record-state.js';
import type { RestoreOptions, RestoreResult } from './restore.js';
import { TimeTravel } from './time-travel.js';
import { recordedTypes, typeHint } from './type-names.js';
import type { HistoryParts } from './workspace.js';

/** One page of entries. */
export interface AuditPage {
  items: AuditEntry[];
  /** The `cursor` for the next page; null on the last. */
  nextCursor: string | null;
}

/** All that happened under one transaction id, oldest first. */
export interface AuditTransaction {
  transactionId: string;
  /** Every entry that is not an outbound call. */
  dataLogs: AuditEntry[];
  /** The outbound calls. */
  apiLogs: AuditEntry[];
}

interface Plan extends Search {
  start: Position | undefined;
  limit: number | undefined;
  /** More terms, for records with their children. */
  families: ((connection: Connection) => Promise<Term[]>) | undefined;
}

async function termsOf({ terms, families }: Plan, connection: Connection): Promise<readonly Term[]> {
  return families ? [...terms, ...(await families(connection))] : terms;
}

/** Enough for the longest page of entries of 32 kB each. */
const FIND_BYTES = 32 * 1024 * 1024;
const PAGE_CHECK = criteriaCheck(MAX_LIMIT);
const STREAM_CHECK = criteriaCheck(Number.MAX_SAFE_INTEGER);
const STATS_CHECK = shape({ top: wholeNumber(1, 10_000) });

/** Reads the trail of one data source. Inside a transaction it uses that connection, and sees its entries. */
export class AuditQueryService {
  private readonly search: EntrySearch;
  private readonly travel: TimeTravel;
  private readonly reporter: Reporter;
  /** The type names that have found nothing, and have been looked into. */
  private readonly doubted = new Set<string>();

  /** @internal */
  constructor(private readonly parts: HistoryParts & ReportParts & ExportParts) {
    this.search = new EntrySearch(parts.database, parts.entries);
    this.travel = new TimeTravel(parts);
    this.reporter = new Reporter(parts, this, (criteria) => this.pages(this.plan(criteria)));
  }

  /** One page of entries, newest first by default. Large entries make it shorter than `limit`, so go by `nextCursor`. */
  async find(criteria: AuditCriteria = {}): Promise<AuditPage> {
    const plan = this.plan(criteria, PAGE_CHECK);
    const { limit = DEFAULT_LIMIT } = plan;
    const { items, isLast } = await this.page(plan, plan.start, limit + 1, FIND_BYTES);
    const found = items.slice(0, limit);
    if (!found.length) await this.warnOfTypo(criteria.entityType);
    return {
      items: found.map(toAuditEntry),
      nextCursor: isLast ? null : writeCursor(plan.ordering, found.at(-1)!.position),
    };
  }

  /**
   * Every entry that matches, in the order of `find()`. No connection is held between pages. Streams,
   * exports, verification, pruning and erasure read 8 MB at a time.
   */
  async *stream(criteria: AuditCriteria = {}): AsyncIterableIterator<AuditEntry> {
    for await (const page of this.pages(this.plan(criteria))) {
      for (const entry of page) yield toAuditEntry(entry);
    }
  }

  /** How many entries match. `limit` and `cursor` make no difference. */
  async count(criteria: AuditCriteria = {}): Promise<number> {
    return this.matching(criteria, (connection, where) => this.search.count(connection, where));
  }

  /** Counts the entries that match. `top` is the length of each ranking: 100 by default. */
  async stats(criteria: AuditCriteria = {}, options: { top?: number } = {}): Promise<AuditStats> {
    enforce(STATS_CHECK, options, 'stats(options)');
    return this.matching(criteria, (connection, where) =>
      readStats(this.search, connection, where, options.top ?? 100),
    );
  }

  /** @internal */
  countBetween(criteria: AuditCriteria, edges: readonly string[]): Promise<number[]> {
    return this.matching(criteria, (connection, where) => this.search.countBetween(connection, where, edges));
  }

  /** @internal The types that the trail has, or those of one tenant's entries. */
  async types({ tenantId }: TenantOptions): Promise<string[]> {
    const { database, sessions } = this.parts;
    if (tenantId === undefined) return sessions.read((connection) => recordedTypes(database, connection));
    return this.matching({ tenantId }, async (connection, where) =>
      (await this.search.countBy(connection, where, 'entity_type', MAX_LIMIT)).map(([type]) => type),
    );
  }

  /** The entries that match as a stream of UTF-8. Bad criteria throw at once, before there is a stream. */
  export(criteria: AuditCriteria = {}, options: ExportOptions = {}): Readable {
    enforce(EXPORT_CHECK, options, 'export(options)');
    return exportStream(this.pages(this.plan(criteria)), options, this.parts);
  }

  /**
   * One HTML file on the entries that match, with their receipts inside, as a stream. It verifies the
   * whole chain first, and says so if that fails. Bad criteria throw at once.
   */
  report(criteria: ReportCriteria = {}, options: ReportOptions = {}): Readable {
    enforce(REPORT_CHECK, options, 'report(options)');
    this.plan(criteria);
    return Readable.from(this.reporter.report(criteria, options), { objectMode: false });
  }

  /** The entries of one record, oldest first: `history(Order, 42)` or `history(order)`. `children` adds its descendants'. */
  async history(
    target: EntityType | object,
    id?: unknown,
    options: HistoryOptions = {},
  ): Promise<AuditEntry[]> {
    const { subjects, catalog } = this.parts;
    // An instance has its id with it, so its options come second.
    if (
      id !== undefined &&
      isRecord(target) &&
      target.constructor !== Object &&
      catalog.find(target.constructor)
    ) {
      return this.history(target, undefined, id as HistoryOptions);
    }
    enforce(HISTORY_CHECK, options, 'history(options)');
    const { types, entityId } = subjects.locate(target, id);
    if (entityId === null) {
      throw new AuditInputError(
        'history() needs the id of a record. For all records, use find({ entityType }).',
      );
    }
    const { children, ...tenant } = options;
    const record =
      id === undefined
        ? { entityType: target.constructor as EntityType, entityId: target as object }
        : { entityType: target as EntityType, entityId: id as AuditId };
    const family = children && { children, ...record };
    const plan = this.plan({ ...tenant, ...family, order: 'asc' });
    const own = family ? [] : [ofRecords(this.search.fn, types, [entityId])];
    const here = tenant.tenantId === undefined ? await this.travel.boundsHere(types, entityId) : [];
    const entries = await this.all({
      ...plan,
      terms: [...own, ...plan.terms, ...here.map((sql) => ({ sql }))],
    });
    if (!entries.length) await this.warnOfTypo(target);
    return entries;
  }

  /** The entries of a batch, oldest first. */
  async byBatch(batchId: AuditId, options: TenantOptions = {}): Promise<AuditEntry[]> {
    enforce(identifier, batchId, 'byBatch(id)');
    enforce(TENANT_CHECK, options, 'byBatch(options)');
    return this.all(this.plan({ ...options, batchId, order: 'asc' }));
  }

  /** The changes, events and calls that share a transaction id. */
  async byTransaction(transactionId: string, options: TenantOptions = {}): Promise<AuditTransaction> {
    enforce(identifier, transactionId, 'byTransaction(id)');
    enforce(TENANT_CHECK, options, 'byTransaction(options)');
    const entries = await this.all(this.plan({ ...options, transactionId, order: 'asc' }));
    return {
      transactionId,
      dataLogs: entries.filter(({ kind }) => kind !== 'call'),
      apiLogs: entries.filter(({ kind }) => kind === 'call'),
    };
  }

  /**
   * The known fields of a record at a point, by default now; null if it did not exist.
   *
   * For a row older than its trail, a field's value is taken from the old values of its next change,
   * provided that the entity was being audited at the point and nothing since has been pruned. Values never
   * come from the live row.
   *
   * It describes the row that had the key at that point. If none had, it describes the row that was given
   * the key next, under its key of the time.
   */
  async snapshot(
    type: EntityType,
    id: unknown,
    at?: AuditPoint,
    options: TenantOptions = {},
  ): Promise<Snapshot | null> {
    return toSnapshot(await this.stateAt(type, id, at, options));
  }

  /**
   * The same as `snapshot()`, as plain data that also says how far it can be trusted.
   *
   * If an entity has been switched to `chain: false`, a prune can remove its light entries and leave older
   * chained ones. Those then count as pruned too, in drift and baselines as well, except for a point up to
   * the last of them.
   */
  async stateAt(
    type: EntityType,
    id: unknown,
    at?: AuditPoint,
    options: TenantOptions = {},
  ): Promise<RecordState> {
    enforce(TENANT_CHECK, options, 'snapshot(options)');
    return this.travel.stateAt(type, id, at, options);
  }

  /** The snapshots of all records that the trail shows to have existed at a point, a page at a time. */
  async *asOf(
    type: EntityType,
    at: AuditPoint,
    options: TenantOptions = {},
  ): AsyncIterableIterator<Snapshot> {
    enforce(TENANT_CHECK, options, 'asOf(options)');
    yield* this.travel.asOf(type, at, options);
  }

  /**
   * Gives a row the values and links that it had at a point, creating it again if need be. This is recorded.
   *
   * The point is in `context.restoredTo`. A row that is created again also has it in `meta.restoredTo`,
   * which is hashed: by that, a subject export knows that the entries from before the deletion are the same
   * person's.
   *
   * On a live row, the version and the update date move forward.
   *
   * A node of a `@Tree` entity goes back under its old parent with its descendants. The closure table, paths
   * or nested set follow; in a nested set, it becomes the last child.
   */
  async restore(
    type: EntityType,
    id: unknown,
    at: AuditPoint,
    options: RestoreOptions = {},
  ): Promise<RestoreResult> {
    return this.travel.restore(type, id, at, options);
  }

  /**
   * Records the rows whose trail does not hold them whole, such as those from before auditing began: of one
   * entity, or of all.
   *
   * It works in transactions of up to 500 rows, can run beside writes, and can be repeated. Rows that are
   * locked are tried again for 30 seconds. The entries are masked like any other, and pass the `when`
   * option, the custom logger for creations and `@AuditAlter()` methods.
   */
  async baseline(type?: EntityType, options: BaselineOptions = {}): Promise<BaselineResult> {
    return this.travel.baseline(type, options);
  }

  /**
   * The rows that differ from what their trail says, of one entity or of all. It is safe beside live writes.
   *
   * A MySQL `FLOAT` matches an entry that has just its first six digits, as older entries do. The removal of
   * a row whose key is over 500 characters long is not found.
   */
  async findDrift(type?: EntityType, options: DriftOptions = {}): Promise<Drift[]> {
    const drifts: Drift[] = [];
    for await (const drift of this.streamDrift(type, options)) drifts.push(drift);
    return drifts;
  }

  /** The same as `findDrift()`, one at a time, for when there may be very many. */
  async *streamDrift(type?: EntityType, options: DriftOptions = {}): AsyncIterableIterator<Drift> {
    yield* this.travel.drift(type, options);
  }

  private plan(criteria: AuditCriteria, rule = STREAM_CHECK): Plan {
    enforce(rule, criteria, 'criteria');
    const { rest, families } = splitFamilies(this.parts, criteria, (where) =>
      where.flatMap((part) => this.bounds(part)),
    );
    const search = planSearch(this.search.fn, this.parts.subjects, rest);
    const { cursor, limit } = criteria;
    return { ...search, families, limit, start: cursor ? readCursor(search.ordering, cursor) : undefined };
  }

  private bounds(options: TenantOptions): Sql[] {
    return this.plan(options).terms.map((term) => term.sql);
  }

  private matching<T>(
    criteria: AuditCriteria,
    work: (connection: Connection, where: Sql) => Promise<T>,
  ): Promise<T> {
    const plan = this.plan(criteria);
    return this.parts.sessions.read(async (connection) =>
      work(connection, conditionOf(await termsOf(plan, connection))),
    );
  }

  /** Any name may be a type, so a mistyped one cannot be refused. */
  private async warnOfTypo(type: unknown): Promise<void> {
    const { doubted } = this;
    if (typeof type !== 'string' || doubted.size >= MAX_LIMIT || doubted.size === doubted.add(type).size)
      return;
    const hint = await typeHint(this.parts, type);
    if (hint) logger.warn(hint);
  }

  private page(plan: Plan, after: Position | undefined, limit: number, bytes?: number): Promise<Page<Found>> {
    return this.parts.sessions.read(async (connection) =>
      this.search.page(connection, { ...plan, terms: await termsOf(plan, connection) }, after, limit, bytes),
    );
  }

  private pages(plan: Plan): AsyncGenerator<StoredEntry[]> {
    return paged<Found>((last, limit) => this.page(plan, last?.position ?? plan.start, limit), plan.limit);
  }

  private async all(plan: Plan): Promise<AuditEntry[]> {
    const entries: AuditEntry[] = [];
    for await (const page of this.pages(plan)) entries.push(...page.map(toAuditEntry));
    return entries;
  }
}
