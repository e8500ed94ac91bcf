import { flag, isRecord, milliseconds, must, nullable, record, shape, type Check } from '../entry/checks.js';
import { SYSTEM_TYPE } from '../entry/system-entries.js';

/** The `retention` option. */
export interface RetentionOptions {
  /** How long entries are kept. Without it, only those that `byType` or `byTenant` names are pruned. */
  days?: number;
  /**
   * Days by entity name or `entityType`, in place of `days`. `null` or `Infinity` keeps a type for ever.
   *
   * A rule in `byType` covers the entity's subclasses in the same table, unless they have their own. A name
   * that is no entity gets a warning at start-up.
   */
  byType?: Record<string, number | null>;
  /** Days by `tenantId`, in the same way. Where both name an entry, the longer time holds. */
  byTenant?: Record<string, number | null>;
  /** Prunes chained entries too. By default only light ones go. */
  includeChained?: boolean;
  /**
   * How often to prune. Defaults to once a day.
   *
   * The first round begins a second after start-up. Every instance may have the option. One that starts
   * within `everyMs` of a round that deleted something joins that round: it finishes what is left, and takes
   * nothing that has aged since. So frequent restarts neither skip pruning nor multiply `pruned` entries. A
   * round that fails is logged, and tried again within five minutes.
   */
  everyMs?: number;
}

// Elsewhere 0 often means "off". Here it would delete everything.
const days = must('a number of days above 0', (value) => typeof value === 'number' && value > 0);

const daysByName: Check = (value, name) => {
  if (!isRecord(value) || Symbol.iterator in value)
    return record(value, name) ?? `${name} must be a plain object.`;
  return Object.entries(value)
    .map(([type, own]) => nullable(days)(own, `${name}.${type}`))
    .find(Boolean);
};

const byType: Check = (value, name) =>
  isRecord(value) && SYSTEM_TYPE in value
    ? `${name} names "${SYSTEM_TYPE}", whose entries are never pruned. Remove it.`
    : daysByName(value, name);

export const RETENTION_CHECK = shape({
  days,
  byType,
  byTenant: daysByName,
  includeChained: flag,
  everyMs: milliseconds,
});
