import { Readable } from 'node:stream';
import type { AuditId } from '../context/actor.js';
import type { AuditEntry } from '../entry/audit-entry.js';
import { enforce, identifier, isRecord, shape, wholeNumber } from '../entry/checks.js';
import { toAuditEntry, type StoredEntry } from '../entry/entry-row.js';
import { AuditInputError } from '../entry/errors.js';
import {
  DEFAULT_LIMIT,
  MAX_LIMIT,
  TENANT_CHECK,
  criteriaCheck,
  type AuditCriteria,
  type TenantOptions,
} from '../query/criteria.js';
import { readCursor, writeCursor } from '../query/cursor.js';
import { EXPORT_CHECK, exportStream, type ExportOptions } from '../query/export.js';
import { REPORT_CHECK, Reporter, type ReportOptions, type ReportParts } from '../query/report/reporter.js';
import type { ReportCriteria } from '../query/report/scope.js';
import { planSearch } from '../query/search-plan.js';
import { readStats, type AuditStats } from '../query/stats.js';
import type { EntityType } from '../recording/pipeline/subject.js';
import { EntrySearch, conditionOf, type Found, type Search } from '../storage/search/entry-search.js';
import type { Position } from '../storage/search/ordering.js';
import { ofRecords } from '../storage/search/selection.js';
import { paged, type Page } from '../storage/tables/paging.js';
import type { BaselineOptions, BaselineResult } from './baseline.js';
import type { Drift } from './drift.js';
import type { AuditPoint } from './point.js';
import { toSnapshot, type RecordState, type Snapshot } from './record-state.js';
import type { RestoreOptions, RestoreResult } from './restore.js';
import { TimeTravel } from './time-travel.js';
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

type Plan = Search & { start: Position | undefined; limit: number | undefined };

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

  /** @internal */
  constructor(private readonly parts: HistoryParts & ReportParts) {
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
    return {
      items: found.map(toAuditEntry),
      nextCursor: isLast ? null : writeCursor(plan.ordering, found.at(-1)!.position),
    };
  }

  /** Every entry that matches, in the order of `find()`. No connection is held between pages. */
  async *stream(criteria: AuditCriteria = {}): AsyncIterableIterator<AuditEntry> {
    for await (const page of this.pages(this.plan(criteria))) {
      for (const entry of page) yield toAuditEntry(entry);
    }
  }

  /** How many entries match. `limit` and `cursor` make no difference. */
  async count(criteria: AuditCriteria = {}): Promise<number> {
    const where = conditionOf(this.plan(criteria).terms);
    return this.parts.sessions.read((connection) => this.search.count(connection, where));
  }

  /** Counts the entries that match. `top` is the length of each ranking: 100 by default. */
  async stats(criteria: AuditCriteria = {}, options: { top?: number } = {}): Promise<AuditStats> {
    enforce(STATS_CHECK, options, 'stats(options)');
    const where = conditionOf(this.plan(criteria).terms);
    return this.parts.sessions.read((connection) =>
      readStats(this.search, connection, where, options.top ?? 100),
    );
  }

  /** The entries that match as a stream of UTF-8. Bad criteria throw at once, before there is a stream. */
  export(criteria: AuditCriteria = {}, options: ExportOptions = {}): Readable {
    enforce(EXPORT_CHECK, options, 'export(options)');
    return exportStream(this.pages(this.plan(criteria)), options, this.parts.monitor.prover);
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

  /** The entries of one record, oldest first: `history(Order, 42)` or `history(order)`. */
  async history(
    target: EntityType | object,
    id?: unknown,
    options: TenantOptions = {},
  ): Promise<AuditEntry[]> {
    const { subjects, catalog } = this.parts;
    // An instance has its id with it, so its options come second.
    if (
      id !== undefined &&
      isRecord(target) &&
      target.constructor !== Object &&
      catalog.find(target.constructor)
    ) {
      return this.history(target, undefined, id as TenantOptions);
    }
    enforce(TENANT_CHECK, options, 'history(options)');
    const { types, entityId } = subjects.locate(target, id);
    if (entityId === null) {
      throw new AuditInputError(
        'history() needs the id of a record. For all records, use find({ entityType }).',
      );
    }
    const plan = this.plan({ ...options, order: 'asc' });
    return this.all({
      ...plan,
      terms: [ofRecords(this.search.fn, types, [entityId]), ...plan.terms],
    });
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

  /** The known fields of a record at a point, by default now; null if it did not exist. */
  async snapshot(
    type: EntityType,
    id: unknown,
    at?: AuditPoint,
    options: TenantOptions = {},
  ): Promise<Snapshot | null> {
    return toSnapshot(await this.stateAt(type, id, at, options));
  }

  /** The same as `snapshot()`, as plain data that also says how far it can be trusted. */
  async stateAt(
    type: EntityType,
    id: unknown,
    at?: AuditPoint,
    options: TenantOptions = {},
  ): Promise<RecordState> {
    enforce(TENANT_CHECK, options, 'snapshot(options)');
    return this.travel.stateAt(
      type,
      id,
      at,
      this.plan(options).terms.map((term) => term.sql),
    );
  }

  /** Gives a row the values and links that it had at a point, creating it again if need be. This is recorded. */
  async restore(
    type: EntityType,
    id: unknown,
    at: AuditPoint,
    options: RestoreOptions = {},
  ): Promise<RestoreResult> {
    return this.travel.restore(type, id, at, options);
  }

  /** Records the rows whose trail does not hold them whole, such as those from before auditing began. */
  async baseline(type: EntityType, options: BaselineOptions = {}): Promise<BaselineResult> {
    return this.travel.baseline(type, options);
  }

  /** The rows that differ from what their trail says. It is safe beside live writes. */
  async findDrift(type: EntityType): Promise<Drift[]> {
    const drifts: Drift[] = [];
    for await (const drift of this.streamDrift(type)) drifts.push(drift);
    return drifts;
  }

  /** The same as `findDrift()`, one at a time, for when there may be very many. */
  async *streamDrift(type: EntityType): AsyncIterableIterator<Drift> {
    yield* this.travel.drift(type);
  }

  private plan(criteria: AuditCriteria, rule = STREAM_CHECK): Plan {
    enforce(rule, criteria, 'criteria');
    const search = planSearch(this.search.fn, this.parts.subjects, criteria);
    const { cursor, limit } = criteria;
    return { ...search, limit, start: cursor ? readCursor(search.ordering, cursor) : undefined };
  }

  private page(
    search: Search,
    after: Position | undefined,
    limit: number,
    bytes?: number,
  ): Promise<Page<Found>> {
    return this.parts.sessions.read((connection) =>
      this.search.page(connection, search, after, limit, bytes),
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
