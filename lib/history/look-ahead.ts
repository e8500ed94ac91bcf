import type { AuditEntry } from '../entry/audit-entry.js';
import { ENTITY_ID_LENGTH, fitText } from '../entry/text.js';
import type { RecordChanges } from '../storage/search/record-changes.js';
import { actionOf, sideOf, type LinkKeys } from './step.js';

/** What the later changes of a row tell. */
export interface Later {
  /** For each field, the value that its next change found there. */
  found: Map<string, unknown>;
  /** The key that the row has now; undefined if it has been deleted. */
  key: string | undefined;
}

/** Follows a row from after the entry with the id `from` to the present, through changes of key. */
export async function lookAhead(
  changes: RecordChanges,
  start: string,
  from: string | undefined,
  linkKeys: LinkKeys,
): Promise<Later> {
  const found = new Map<string, unknown>();
  let isUnbroken = true;
  let key = fitText(start, ENTITY_ID_LENGTH);
  const next = changes.follow('asc', from);
  for (let entry; (entry = await next(key));) {
    const action = actionOf(entry, linkKeys);
    if (action === 'link' || action === 'unlink') continue;
    // Another row has the key, so this one went unrecorded.
    if (action === 'create' || (entry.formerEntityId ?? key) !== key) return { found, key: undefined };
    const { values, blank } = sideOf(entry, 'oldValues');
    for (const [field, value] of Object.entries(isUnbroken ? values : {})) {
      if (!found.has(field)) found.set(field, value);
    }
    isUnbroken &&= !blank;
    if (action === 'delete') return { found, key: undefined };
    key = entry.entityId!;
  }
  return { found, key: key === fitText(start, ENTITY_ID_LENGTH) ? start : key };
}

/** The first change under a key after the entry with the id `from`. */
export async function nextChange(
  changes: RecordChanges,
  key: string,
  from: string | undefined,
): Promise<AuditEntry | undefined> {
  for await (const entry of changes.ofKey(key, 'asc', from)) return entry;
  return undefined;
}
