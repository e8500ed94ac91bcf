import type { AuditId } from '../context/actor.js';
import { enforce } from '../entry/checks.js';
import { AuditInputError } from '../entry/errors.js';
import { readTime } from '../entry/instant.js';
import { SYSTEM_TYPE } from '../entry/system-entries.js';
import { tenantsOf } from '../history/tenant-place.js';
import type { ReadingParts } from '../history/workspace.js';
import type { EventRecorder } from '../recording/pipeline/event-recorder.js';
import { refuseDoubt, type EntityType, type Subjects } from '../recording/pipeline/subject.js';
import type { AuditHold, HoldOptions } from './holds/hold-options.js';
import { Holds } from './holds/holds.js';
import { anonymize } from './privacy/anonymize.js';
import { Erasure } from './privacy/erase.js';
import { exportSubject } from './privacy/export-subject.js';
import {
  ANONYMIZE_CHECK,
  ERASE_CHECK,
  SUBJECT_CHECK,
  type AnonymizeOptions,
  type AnonymizeResult,
  type DataSubject,
  type EraseOptions,
  type EraseResult,
  type SubjectExport,
} from './privacy/privacy-options.js';
import { findPerson } from './privacy/tenant-person.js';
import { PRUNE_CHECK, type PruneOptions, type PruneResult } from './pruning/prune-options.js';
import { prune, type PruneParts } from './pruning/prune.js';
import { refuseInTransaction } from './removal/preconditions.js';

/** Removes old entries and personal data, on the record, so that the chain still verifies. */
export class AuditLifecycleService {
  /** @internal */
  constructor(
    private readonly parts: PruneParts & ReadingParts & { subjects: Subjects; events: EventRecorder },
  ) {}

  /**
   * Deletes old entries in batches, each with a sealed `pruned` entry. Only light ones go by default.
   *
   * Each batch leaves one entry of kind `system` and event `pruned`, with the user who called. Its `meta`
   * has:
   *
   * - `cutoffs`: The instants and types that were asked for.
   * - `light`, `chained`: How many entries of each sort were deleted.
   * - `runs`: The links that were removed; see docs/reference/format.md.
   * - `scheduledAt`: When the round began, if the schedule made it.
   * - `forced`: `true` if `force` was given.
   *
   * It first seals what waits. It then works in batches of 2,000. Each batch is chosen and checked without a
   * lock, then deleted and accounted for in one transaction. On PostgreSQL and MySQL that holds up only the
   * sealer; on SQLite writers wait for one batch.
   */
  async prune(options: PruneOptions): Promise<PruneResult> {
    enforce(PRUNE_CHECK, options, 'prune(options)');
    refuseInTransaction(this.parts, 'prune');
    const { before, type, ...plan } = options;
    const cutoff = {
      before: new Date(readTime(before)!.start).toISOString(),
      ...(type !== undefined && { types: this.typesOf(type) }),
      ...(plan.tenantId !== undefined && { tenants: tenantsOf(plan.tenantId) }),
    };
    return prune(this.parts, { ...plan, cutoffs: [cutoff] });
  }

  /**
   * Destroys a person's data in the trail, in batches, each with a sealed `erased` entry. Ids stay.
   *
   * Each batch leaves an entry of kind `system` and event `erased`, with the user who called. Its `meta` has
   * `reason`, `subject` (ids only) and `entries`, the ids by part. It is never pruned and its `meta` is
   * never erased, so give a ticket number as the reason. If the reason quotes a whole value that is being
   * erased, of three characters or more, that is replaced by `***ERASED***`. The entry has no `path` and no
   * `context`, and no address or user agent if the caller is anonymous or is the subject.
   *
   * It works in batches of 500, each in one transaction with its `erased` entry, and is safe to repeat or
   * interrupt. With `userId` it reads through the whole table once, because `impersonatorId` has no index.
   *
   * The key of an old entry is not needed to erase it. The key that the chain is written with now is: with a
   * wrong secret or none, `erase()` throws and changes nothing.
   */
  async erase(options: EraseOptions): Promise<EraseResult> {
    enforce(ERASE_CHECK, options, 'erase(options)');
    refuseInTransaction(this.parts, 'erase');
    const erasure = new Erasure(this.parts, await findPerson(this.parts, options, 'erase'), options);
    await erasure.prepare();
    return erasure.run();
  }

  /**
   * Replaces the personal fields of a live row, then erases them from its trail.
   *
   * What a column becomes:
   *
   * - Nullable: `NULL`.
   * - Text: `anonymized`, cut to the column's length.
   * - Number, boolean: `0`, `false`.
   * - Date, instant: 2 January 1970.
   * - JSON, array, binary: empty.
   * - Enum: its default, or else its first value.
   * - In a unique key, or UUID: a random value that fits, such as `anonymized-k3x9…`; another if taken.
   *
   * Placeholders pass through the column's transformer. Give your own where a `CHECK` constraint or a
   * transformer needs a certain form, or for a NOT NULL foreign key:
   * `{ values: { email: 'user-7@example.invalid' } }`. A personal field that is a primary key, or that a
   * foreign key refers to, is refused. Many-to-many links are ids, and stay.
   */
  async anonymize(
    entity: EntityType | object,
    id?: unknown,
    options: AnonymizeOptions = {},
  ): Promise<AnonymizeResult> {
    enforce(ANONYMIZE_CHECK, options, 'anonymize(options)');
    refuseInTransaction(this.parts, 'anonymize');
    return anonymize(
      this.parts,
      await findPerson(
        this.parts,
        { entity, id, userId: options.userId, tenantId: options.tenantId },
        'anonymize',
      ),
      options,
    );
  }

  /**
   * All that is held about a person: the personal fields of their record, and their entries.
   *
   * Personal fields of other records read `"***PERSONAL***"`, and the addresses, user agents and `context`
   * of other users, impersonators included, are null. If a row was deleted and another has its key now, the
   * export starts at the new row, unless `restore()` made it; `erase()` covers both rows.
   */
  async exportSubject(subject: DataSubject): Promise<SubjectExport> {
    enforce(SUBJECT_CHECK, subject, 'exportSubject(subject)');
    return exportSubject(this.parts, await findPerson(this.parts, subject, 'exportSubject'));
  }

  /** Keeps entries from being pruned or erased, from the moment that this commits until it is released. */
  async hold(options: HoldOptions): Promise<AuditHold> {
    return new Holds(this.parts).place(options);
  }

  /** The holds in force, oldest first. */
  async holds(options: { tenantId?: AuditId } = {}): Promise<AuditHold[]> {
    return new Holds(this.parts).list(options);
  }

  /** Ends a hold, on the record. */
  async release(id: AuditId, options: { reason: string; tenantId?: AuditId }): Promise<void> {
    return new Holds(this.parts).release(id, options);
  }

  private typesOf(given: unknown): string[] {
    const types = [given].flat().flatMap((type) => {
      const { types, entityId, doubt } = this.parts.subjects.locate(type);
      refuseDoubt({ doubt }, 'prune');
      if (entityId === null) return types;
      throw new AuditInputError('prune() was given a record as its type. Give an entity class or a name.');
    });
    if (!types.length)
      throw new AuditInputError('prune() was given an empty list of types. Name one, or leave "type" out.');
    if (types.includes(SYSTEM_TYPE)) {
      throw new AuditInputError(
        `Entries of type "${SYSTEM_TYPE}" are never pruned: verification rests on them.`,
      );
    }
    return [...new Set(types)];
  }
}
