import type { Values } from '../../entry/audit-entry.js';
import type { EntryRow } from '../../entry/entry-row.js';
import { SYSTEM_TYPE } from '../../entry/system-entries.js';
import type { Recorder, Stamp } from '../../recording/pipeline/recorder.js';
import { DEFAULT_RULES } from '../../recording/pipeline/row-encoder.js';

/** The system entry for one batch, or for a hold. Its values can never be erased, so it leaves out the request's path and reason. */
export function lastingEntry(
  recorder: Recorder,
  stamp: Stamp,
  facts: {
    event: 'pruned' | 'erased' | 'hold' | 'released';
    entityId?: string;
    description: string;
    meta: Values;
  },
): EntryRow {
  const draft = recorder.draft(
    { ...stamp, path: null, meta: undefined },
    { ...facts, kind: 'system', hook: null, entityType: SYSTEM_TYPE },
  );
  return recorder.encoder.encode(draft, DEFAULT_RULES);
}

export function entryCount(count: number): string {
  return count === 1 ? '1 entry' : `${count} entries`;
}
