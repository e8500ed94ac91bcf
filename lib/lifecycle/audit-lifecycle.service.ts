import { enforce } from '../entry/checks.js';
import { AuditInputError } from '../entry/errors.js';
import { SYSTEM_TYPE } from '../entry/system-entries.js';
import type { EntityType } from '../recording/pipeline/subject.js';
import type { Trail } from '../wiring/trail.js';
import { refuseInTransaction } from './preconditions.js';
import { anonymize } from './privacy/anonymize.js';
import { Erasure } from './privacy/erase.js';
import { exportSubject } from './privacy/export-subject.js';
import { ANONYMIZE_CHECK, ERASE_CHECK, SUBJECT_CHECK } from './privacy/privacy-options.js';
import type {
  AnonymizeOptions,
  AnonymizeResult,
  DataSubject,
  EraseOptions,
  EraseResult,
  SubjectExport,
} from './privacy/privacy-options.js';
import { personOf } from './privacy/subject-trail.js';
import { PRUNE_CHECK } from './pruning/prune-options.js';
import type { PruneOptions, PruneResult } from './pruning/prune-options.js';
import { prune } from './pruning/prune.js';

/** Removes old entries and personal data, on the record, so that the chain still verifies. */
export class AuditLifecycleService {
  /** @internal */
  constructor(private readonly trail: Trail) {}

  /** Deletes old entries in batches, each with a sealed `pruned` entry. Only light ones go by default. */
  async prune(options: PruneOptions): Promise<PruneResult> {
    enforce(PRUNE_CHECK, options, 'prune(options)', AuditInputError);
    refuseInTransaction(this.trail, 'prune');
    const { before, type, ...plan } = options;
    const cutoff = {
      before: new Date(before).toISOString(),
      ...(type !== undefined && { types: this.typesOf(type) }),
    };
    return prune(this.trail, { ...plan, cutoffs: [cutoff] });
  }

  /** Destroys a person's data in the trail, in batches, each with a sealed `erased` entry. Ids stay. */
  async erase(options: EraseOptions): Promise<EraseResult> {
    enforce(ERASE_CHECK, options, 'erase(options)', AuditInputError);
    refuseInTransaction(this.trail, 'erase');
    const erasure = new Erasure(this.trail, personOf(this.trail, options, 'erase'), options);
    await erasure.prepare();
    return erasure.run();
  }

  /** Replaces the personal fields of a live row, then erases them from its trail. */
  async anonymize(
    entity: EntityType | object,
    id?: unknown,
    options: AnonymizeOptions = {},
  ): Promise<AnonymizeResult> {
    enforce(ANONYMIZE_CHECK, options, 'anonymize(options)', AuditInputError);
    refuseInTransaction(this.trail, 'anonymize');
    return anonymize(
      this.trail,
      personOf(this.trail, { entity, id, userId: options.userId }, 'anonymize'),
      options,
    );
  }

  /** All that is held about a person: the personal fields of their record, and their entries. */
  async exportSubject(subject: DataSubject): Promise<SubjectExport> {
    enforce(SUBJECT_CHECK, subject, 'exportSubject(subject)', AuditInputError);
    return exportSubject(this.trail, personOf(this.trail, subject, 'exportSubject'));
  }

  private typesOf(given: unknown): string[] {
    const types = [given].flat().flatMap((type) => {
      const { types, entityId } = this.trail.subjects.locate(type);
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
