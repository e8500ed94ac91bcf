import type { Values } from '../entry/audit-entry.js';

/**
 * Why the trail cannot tell the value of a field.
 *
 * - `excluded`: entries do not mention the field.
 * - `masked`: the value, or a part of it, is masked.
 * - `erased`: an erasure destroyed the value, or an entry that may have changed it.
 * - `omitted`: the value was over a size or depth limit.
 * - `binary`: only its size and hash are recorded.
 * - `pruned`: the entry that would have it may have been pruned.
 * - `before_trail`: the row is older than its trail, and no entry has the field.
 * - `not_recorded`: the column is newer than the row's entries, or a custom logger dropped the values.
 * - `unreadable`: the stored JSON is damaged.
 */
export type UnknownReason =
  | 'excluded'
  | 'masked'
  | 'erased'
  | 'pruned'
  | 'omitted'
  | 'binary'
  | 'before_trail'
  | 'not_recorded'
  | 'unreadable';

/** What the trail says of a record at one point. */
export interface RecordState {
  /** Null if the trail does not reach back far enough to tell. A soft-deleted record exists. */
  exists: boolean | null;
  /** The key that the record had then. */
  entityId: string;
  /** The newest change that had been made by then. */
  entryId: string | null;
  /** The fields that are known, as entries show them. A many-to-many relation is a list of ids. */
  values: Values;
  /** The other fields, each with its reason. */
  unknown: Record<string, UnknownReason>;
  /** Fields of `values` that changed unrecorded at some time before their next entry, perhaps before this point. */
  gaps: string[];
}

/** The known fields of a record. `$unknown` is not enumerable, and names the others. */
export type Snapshot = Values & { readonly $unknown: Record<string, UnknownReason> };

export function toSnapshot({ exists, values, unknown }: RecordState): Snapshot | null {
  return exists === false
    ? null
    : (Object.defineProperty(values, '$unknown', { value: unknown }) as Snapshot);
}
