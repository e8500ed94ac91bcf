import type { AuditEntry, Values } from '../entry/audit-entry.js';
import { isOmitted } from './markers.js';
import type { UnknownReason } from './record-state.js';

/** The `event` and `hook` of an entry that `baseline()` makes. */
export const BASELINE = 'baseline';

export type Action = 'create' | 'baseline' | 'update' | 'delete' | 'link' | 'unlink';

/**
 * The many-to-many relations of an entity, and what their links belong to. Without a foreign key,
 * they stay with the `key` when the row is deleted or is given another.
 */
export type LinkKeys = ReadonlyMap<string, 'row' | 'key'>;

const ACTIONS = new Map<string, Action>([
  ['created', 'create'],
  ['updated', 'update'],
  ['soft_deleted', 'update'],
  ['restored', 'update'],
  ['deleted', 'delete'],
  ['linked', 'link'],
  ['unlinked', 'unlink'],
]);

/** What a change did to its row. A custom logger may have renamed the event; then its shape tells. */
export function actionOf({ event, hook, oldValues, newValues }: AuditEntry, links: LinkKeys): Action {
  if (hook === BASELINE) return 'baseline';
  const named = ACTIONS.get(event);
  if (named) return named;
  const [old, fresh] = [Object.keys(oldValues ?? {}), Object.keys(newValues ?? {})];
  if (!old.length === !fresh.length) return 'update';
  if (hook === 'afterDelete') return old.length ? 'delete' : 'update';
  if ([...old, ...fresh].some((key) => links.has(key))) return fresh.length ? 'link' : 'unlink';
  return fresh.length ? 'create' : 'update';
}

/** One side of an entry. `blank` is set if it may have held fields that are not there now, and says why. */
export function sideOf(
  entry: AuditEntry,
  side: 'oldValues' | 'newValues',
): { values: Values; blank?: UnknownReason } {
  const values = entry[side];
  if (entry.erased.includes('values')) return { values: values ?? {}, blank: 'erased' };
  if (!values) return { values: {}, blank: 'not_recorded' };
  if ('$unreadable' in values) return { values: {}, blank: 'unreadable' };
  return isOmitted(values) ? { values: {}, blank: 'omitted' } : { values };
}
