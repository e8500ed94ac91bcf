import type { ChainError } from '../../chain/verification/findings.js';
import type { AuditId } from '../../context/actor.js';
import type { AuditEntry, Values } from '../../entry/audit-entry.js';
import { anything, callback, flag, identifier, must, record, shape } from '../../entry/checks.js';
import { AuditError } from '../../entry/errors.js';
import { TENANT_IDS, type TenantOptions } from '../../query/criteria.js';
import type { EntityType } from '../../recording/pipeline/subject.js';
import { SIGNAL_CHECK } from '../pruning/prune-options.js';
import { entryCount } from '../removal/lasting-entry.js';

/** A person, as a record, as an actor, or as both. */
export interface DataSubject extends TenantOptions {
  /** The entity of the person's record, with `id`; or the record itself. */
  entity?: EntityType | object;
  id?: unknown;
  /** The person as an actor or impersonator. */
  userId?: AuditId;
}

/** What `erase()` takes. */
export interface EraseOptions extends DataSubject {
  /** Why. It is kept for ever, so give a ticket number and no personal data. */
  reason: string;
  /** Also erases all other values, with description, path and `meta`, of every entry that is found. */
  allValues?: boolean;
  /** Counts and checks, and erases nothing. */
  dryRun?: boolean;
  /** Also erases entries that fail verification. They go on failing it. */
  force?: boolean;
  /** Told after each batch how many entries have been dealt with. */
  onProgress?: (done: number, total: number) => void;
  /** Stops between batches. Call again to erase the rest. */
  signal?: AbortSignal;
}

/** What `erase()` did, or would do in a dry run. */
export interface EraseResult {
  /** The entries that lost something. */
  erased: number;
  /** Entries that would have, and were left as they are because of a legal hold. */
  held: number;
  /** Entries that were left as they are because they fail verification. */
  refused: number;
  /** What is wrong with the entries that fail, forced or not: the first 1,000 findings. */
  errors: ChainError[];
  /** Only if there are any: what was left under names that no entity or field has any more, and the fix. */
  warnings?: string[];
}

/** What `anonymize()` takes besides the record. */
export interface AnonymizeOptions extends Pick<EraseOptions, 'userId' | 'tenantId' | 'allValues' | 'force'> {
  /** Defaults to "Anonymized". */
  reason?: string;
  /** What to store in place of the built-in placeholders, by property path. */
  values?: Values;
}

/** What `anonymize()` did. */
export interface AnonymizeResult extends EraseResult {
  /** False if the row had been deleted, so that only its trail was left to erase. */
  anonymized: boolean;
}

/** What `exportSubject()` gives. */
export interface SubjectExport {
  entityType: string | null;
  entityId: string | null;
  userId: string | null;
  exportedAt: Date;
  /** The personal fields of the live row by property path; null if there is no such row. */
  personalData: Values | null;
  /** Oldest first. */
  entries: AuditEntry[];
}

/** Some entries fail verification and were not erased. All the others were. */
export class ErasureIncompleteError extends AuditError {
  override name = 'ErasureIncompleteError';

  constructor(readonly result: EraseResult) {
    super(
      `Erased ${entryCount(result.erased)}, and left ${result.refused} that failed verification. ${result.errors[0]?.message} Secure the evidence, then erase again with force: true.`,
    );
  }
}

const LONGEST_REASON = 1000;
const reason = must(
  `a text of 1 to ${LONGEST_REASON} characters`,
  (value) => typeof value === 'string' && value.trim() !== '' && value.length <= LONGEST_REASON,
);
const subject = { entity: anything, id: anything, userId: identifier, tenantId: TENANT_IDS };
const manner = { reason, allValues: flag, force: flag };

export const SUBJECT_CHECK = shape(subject);
export const ERASE_CHECK = shape(
  { ...subject, ...manner, dryRun: flag, onProgress: callback, signal: SIGNAL_CHECK },
  ['reason'],
);
export const ANONYMIZE_CHECK = shape({ ...manner, userId: identifier, tenantId: TENANT_IDS, values: record });
