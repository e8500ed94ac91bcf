import { Findings } from '../../chain/verification/findings.js';
import { ERASABLE_PARTS } from '../../entry/audit-entry.js';
import { rowLength, type EntryRow, type StoredEntry } from '../../entry/entry-row.js';
import { AuditInputError } from '../../entry/errors.js';
import type { EventRecorder } from '../../recording/pipeline/event-recorder.js';
import type { Stamp } from '../../recording/pipeline/recorder.js';
import { logger } from '../../context/logger.js';
import { raw, sql } from '../../storage/sql.js';
import { ofEntityId, ofTypes } from '../../storage/tables/conditions.js';
import { EraseQueries, type Blanking } from '../../storage/tables/erase-queries.js';
import { ofIds } from '../../storage/tables/prune-queries.js';
import { refuseIfHidden } from '../../storage/tables/row-security.js';
import { HeldEntries } from '../holds/held-entries.js';
import { entryCount, lastingEntry } from '../removal/lasting-entry.js';
import type { RemovalParts } from '../removal/parts.js';
import { explainingDenial, sealFirst } from '../removal/preconditions.js';
import { blankingFor, isDamaged } from './blanking.js';
import { Leftovers } from './leftovers.js';
import { ErasureIncompleteError, type EraseOptions, type EraseResult } from './privacy-options.js';
import { Reason } from './reason.js';
import { SubjectTrail, type Person } from './subject-trail.js';

/** How much one transaction blanks while it keeps the sealer waiting. */
const BATCH = { entries: 500, length: 8_000_000 };

/** One erasure: `prepare()`, then `run()`. */
export class Erasure {
  readonly reason: Reason;
  private readonly queries: EraseQueries;
  private readonly findings = new Findings();
  private readonly counts = { erased: 0, held: 0, refused: 0 };

  constructor(
    private readonly parts: RemovalParts & { events: EventRecorder },
    public person: Person,
    private readonly options: Omit<EraseOptions, 'entity' | 'id' | 'userId'>,
  ) {
    this.queries = new EraseQueries(parts.database);
    this.reason = new Reason(options.reason);
  }

  /** Throws if the erasure could not be done or put on the record. */
  prepare(): Promise<void> {
    const { parts, options } = this;
    return explainingDenial(parts, 'erase', async () => {
      options.signal?.throwIfAborted();
      await parts.events.flush();
      await this.refuseIfShared();
      await parts.database.read((connection) =>
        refuseIfHidden(parts.database, connection, 'Nothing was erased'),
      );
      await sealFirst(parts, options.dryRun ?? false);
      if (!options.dryRun)
        await parts.sealer.withHead(({ connection }) => this.queries.tryBlanking(connection));
    });
  }

  async run(): Promise<EraseResult> {
    const { parts, options, counts } = this;
    const subject = await parts.database.read((connection) =>
      SubjectTrail.find(parts, connection, this.person, 'own'),
    );
    const leftovers = new Leftovers(parts, this.person);
    const batches = await this.survey(subject, leftovers);
    const warnings = await parts.database.read((connection) => leftovers.warnings(connection));
    const total = batches.reduce((sum, ids) => sum + ids.length, 0);
    // Verification since a checkpoint sees an erasure only if it comes after the entries it lists.
    if (total) await parts.sealer.seal();
    const stamp = this.stamp();
    let done = 0;
    for (const ids of batches) {
      options.signal?.throwIfAborted();
      counts.erased += await explainingDenial(parts, 'erase', () => this.blank(ids, subject, stamp));
      options.onProgress?.((done += ids.length), total);
    }
    if (!options.dryRun) await parts.database.dropOldPages();
    if (!total) options.onProgress?.(counts.erased, counts.erased);
    const errors = this.findings.summary().errors.filter(({ reason }) => reason !== 'key_missing');
    if (!options.dryRun) for (const warning of warnings) logger.warn(warning);
    const result = { ...counts, errors, ...(warnings.length > 0 && { warnings }) };
    if (result.refused && !options.dryRun) throw new ErasureIncompleteError(result);
    return result;
  }

  /** The current actor, without what may be the subject's own data. */
  stamp(): Stamp {
    const stamp = { ...this.parts.recorder.stamp(), path: null, context: null };
    const { userId, entityId, tenants, owner } = this.person;
    // A tenant can read the entry, so it must not be that of whoever happens to be in scope.
    if (tenants) stamp.tenantId = tenants.length === 1 ? tenants[0]! : null;
    else stamp.tenantId = owner ?? this.parts.catalog.schemas.onlyTenant ?? null;
    const actors = [stamp.userId, ...(stamp.impersonatorId === null ? [] : [stamp.impersonatorId])];
    const mayBeSubject = actors.some((actor) => actor === null || actor === userId || actor === entityId);
    return mayBeSubject ? { ...stamp, ipAddress: null, userAgent: null } : stamp;
  }

  /** Such entries may hold the subject's data, or someone else's. */
  private async refuseIfShared(): Promise<void> {
    const { database, entries } = this.parts;
    const { sharedType, entityId } = this.person;
    if (sharedType === undefined || entityId === null) return;
    const where = sql`${ofTypes([sharedType])} AND ${ofEntityId(entityId)}`;
    if (!(await database.read((connection) => entries.select(connection, where, raw('LIMIT 1')))).length)
      return;
    throw new AuditInputError(
      `Older entries of ${sharedType} ${JSON.stringify(entityId)} may be of any entity of that name, so nothing was erased. Read them; to count them as one entity's, give it @Audited({ name: '${sharedType}' }).`,
    );
  }

  /** Reads all before anything is written: the first batch's entry must not quote the last one's values. */
  private async survey(subject: SubjectTrail, leftovers: Leftovers): Promise<string[][]> {
    const { dryRun, allValues = false, signal } = this.options;
    const batches: string[][] = [];
    let length = Infinity;
    const { parts } = this;
    const holds = dryRun && (await parts.database.read((connection) => HeldEntries.read(parts, connection)));
    for await (const page of this.parts.entries.pages(subject.where)) {
      signal?.throwIfAborted();
      if (holds) this.counts.erased += this.choose(page, subject, holds).blankings.length;
      for (const entry of page) {
        const blanking = blankingFor(entry, subject, allValues);
        if (subject.isOnRecord(entry) && !blanking?.parts.includes('values')) leftovers.note(entry.row);
        if (!blanking || dryRun) continue;
        this.reason.hideParts(entry.row, blanking.parts);
        if (length >= BATCH.length || batches.at(-1)!.length >= BATCH.entries) {
          batches.push([]);
          length = 0;
        }
        batches.at(-1)!.push(entry.id);
        length += rowLength(entry.row);
      }
    }
    return batches;
  }

  private choose(entries: readonly StoredEntry[], subject: SubjectTrail, holds: HeldEntries): Choice {
    const choice: Choice = { blankings: [], damaged: [] };
    for (const entry of entries) {
      const blanking = blankingFor(entry, subject, this.options.allValues ?? false);
      if (!blanking) continue;
      if (holds.has(entry.id, entry.row)) {
        this.counts.held++;
        continue;
      }
      if (isDamaged(entry, this.parts.keyring, this.findings)) {
        if (!this.options.force) {
          this.counts.refused++;
          continue;
        }
        choice.damaged.push(entry.id);
      }
      choice.blankings.push(blanking);
    }
    return choice;
  }

  private blank(ids: readonly string[], subject: SubjectTrail, stamp: Stamp): Promise<number> {
    const { sealer, entries, database } = this.parts;
    return sealer.withHead(async (head) => {
      const { connection } = head;
      // Read again under the lock: another erasure, a prune or a hold may have come first.
      const current = await entries.select(connection, ofIds(ids), raw('ORDER BY e.id'));
      const choice = this.choose(current, subject, await HeldEntries.read(this.parts, connection));
      if (!choice.blankings.length) return 0;
      await database.overwriting(connection, () => this.queries.blank(connection, choice.blankings));
      await head.append(this.entryFor(choice, stamp));
      return choice.blankings.length;
    });
  }

  private entryFor({ blankings, damaged }: Choice, stamp: Stamp): EntryRow {
    const { types, entityId, userId } = this.person;
    const listed = ERASABLE_PARTS.map(
      (part) => [part, blankings.filter(({ parts }) => parts.includes(part)).map(({ id }) => id)] as const,
    );
    const reason = this.reason.text;
    return lastingEntry(this.parts.recorder, stamp, {
      event: 'erased',
      description: `Erased data from ${entryCount(blankings.length)}: ${reason}`,
      meta: {
        entries: Object.fromEntries(listed.filter(([, ids]) => ids.length)),
        subject: { entityType: types[0] ?? null, entityId, userId },
        reason,
        ...(damaged.length > 0 && { damaged }),
      },
    });
  }
}

interface Choice {
  blankings: Blanking[];
  /** The ids of those that fail verification, and are erased by force. */
  damaged: string[];
}
