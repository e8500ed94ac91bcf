import type { ChainError } from '../../chain/verification/findings.js';
import { anything, callback, flag, instant, must, shape } from '../../entry/checks.js';
import { TENANT_IDS, type TenantOptions } from '../../query/criteria.js';
import type { EntityType } from '../../recording/pipeline/subject.js';

/** What `prune()` takes. */
export interface PruneOptions extends TenantOptions {
  /** Entries recorded before this instant go. */
  before: Date | string;
  /** Only the entries of this entity and its subclasses, or of these. */
  type?: EntityType | readonly EntityType[];
  /** Prunes chained entries too. By default only light ones go. */
  includeChained?: boolean;
  /** Counts and checks, and deletes nothing. */
  dryRun?: boolean;
  /** Also deletes entries that a sink has not received yet. It never deletes one that fails verification. */
  force?: boolean;
  /** Told how many of the entries that are old enough have been dealt with. */
  onProgress?: (done: number, total: number) => void;
  /** Stops between batches. What has been pruned by then stays pruned, and is on the record. */
  signal?: AbortSignal;
}

/** What `prune()` did, or would do in a dry run. */
export interface PruneResult {
  deleted: number;
  /** Entries that are old enough, and stay because a sink has not received them. */
  heldBack: number;
  /** Entries that are old enough, and stay because of a legal hold. */
  held: number;
  /** Entries that are old enough, and stay because they fail verification or their key is missing. */
  refused: number;
  /** Why those were refused: the first 1,000 findings. */
  errors: ChainError[];
}

export const SIGNAL_CHECK = must(
  'an AbortSignal',
  (value) => typeof (value as Partial<AbortSignal> | null)?.throwIfAborted === 'function',
);

export const PRUNE_CHECK = shape(
  {
    before: instant,
    type: anything,
    tenantId: TENANT_IDS,
    includeChained: flag,
    dryRun: flag,
    force: flag,
    onProgress: callback,
    signal: SIGNAL_CHECK,
  },
  ['before'],
);
