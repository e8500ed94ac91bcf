import type { EntryJson } from '../../api/api-types.js';
import { fieldChanges, innerChanges } from '../core/changes.js';
import type { FieldChange } from '../core/changes.js';
import { h } from '../core/dom.js';
import type { Child } from '../core/dom.js';
import { href, hrefWith } from '../core/route.js';
import { duration } from '../core/time.js';
import { shortened } from '../core/wording.js';
import { briefValue, token } from './value.js';

const TONES = new Map([
  ['created', 'good'],
  ['restored', 'good'],
  ['updated', 'info'],
  ['linked', 'info'],
  ['unlinked', 'info'],
  ['deleted', 'bad'],
  ['soft_deleted', 'bad'],
]);

export function toneOf({ kind, event, outcome }: EntryJson): string {
  if (outcome !== 'success') return 'warn';
  if (kind === 'change') return TONES.get(event) ?? 'plain';
  return kind === 'event' ? 'special' : 'plain';
}

export function eventBadge(entry: EntryJson): Child {
  const { kind, event, outcome } = entry;
  return h(
    'span',
    { class: 'badges' },
    h('span', { class: `badge ${toneOf(entry)}` }, kind === 'call' && 'call ', h('bdi', {}, event)),
    outcome !== 'success' && h('span', { class: 'badge bad' }, outcome),
  );
}

export function recordName(record: Pick<EntryJson, 'entityType' | 'entityId' | '@names'>): Child {
  const { entityType, entityId } = record;
  const name = record['@names']?.record;
  return [
    h('bdi', {}, entityType),
    entityId !== null && [' ', h('bdi', { class: 'id' }, entityId)],
    name && [' ', h('bdi', { class: 'name' }, name)],
  ];
}

export function recordLink(entry: EntryJson): Child {
  const { entityType, entityId } = entry;
  if (entityType === null) return null;
  const target = entityId === null ? href('', { entityType }) : href('record', { entityType, entityId });
  return h('a', { href: target }, recordName(entry));
}

/** Leads to the list of all entries that have this value. */
export function filterLink(name: string, value: string | null, label?: string): Child {
  return (
    value !== null &&
    h('a', { href: href('', { [name]: value }), title: label && value }, h('bdi', {}, label ?? value))
  );
}

export function actor({ userId, impersonatorId, '@names': names }: EntryJson): Child {
  const impersonator = filterLink('userId', impersonatorId, names?.impersonator);
  return [
    filterLink('userId', userId, names?.user) || token('no user'),
    impersonator && h('small', {}, ' via ', impersonator),
  ];
}

/** The `meta.reason` of an entry about the trail itself is in its description. */
export function reasonOf({ kind, meta }: EntryJson): string | undefined {
  return kind !== 'system' && typeof meta?.reason === 'string' ? meta.reason : undefined;
}

export function reasonLine(reason: string | undefined): Child {
  return (
    reason && h('p', { class: 'reason' }, h('span', { class: 'muted' }, 'Reason'), ' ', h('bdi', {}, reason))
  );
}

/** Opens the entry over the current view. The arrow keys and the entry's dialog step through these. */
export function entryLink(id: string, label: Child): HTMLAnchorElement {
  const link = h('a', { href: hrefWith({ entry: id }), 'data-entry': id }, label);
  // The rest of the URL may have changed since the link was made.
  link.addEventListener('click', () => (link.href = hrefWith({ entry: id })));
  return link;
}

/** What happened and why, in a line or a few. */
export function summary(entry: EntryJson, mostFields: number): Child {
  return [whatHappened(entry, mostFields), reasonLine(shortened(reasonOf(entry) ?? '', 240) || undefined)];
}

function whatHappened(entry: EntryJson, mostFields: number): Child {
  const { kind, description, oldValues, newValues, meta, erased } = entry;
  if (erased.includes('values')) return token('erased');
  if (kind === 'call' && meta) return callSummary(meta);
  if (description) return h('bdi', {}, shortened(description, 240));
  const changes = fieldChanges(oldValues, newValues).flatMap(innerChanges);
  const isWholeRow = kind === 'change' && ['created', 'deleted', 'baseline'].includes(entry.event);
  const shown = (isWholeRow ? changes.filter(isTelling) : changes).slice(0, mostFields);
  const more = changes.length - shown.length;
  return [shown.map(briefChange), more > 0 && h('span', { class: 'change muted' }, `+${more} more`)];
}

/** Of a whole row, the key, nulls and nested values say least at a glance. */
function isTelling({ field, before, after }: FieldChange): boolean {
  return field !== 'id' && typeof (before ?? after ?? null) !== 'object';
}

function briefChange({ field, before, after }: FieldChange): Child {
  const old = before !== undefined && h('del', {}, briefValue(before));
  const fresh = after !== undefined && h('ins', {}, briefValue(after));
  const name = h('bdi', { class: 'muted' }, field);
  return [h('span', { class: 'change' }, name, ' ', old, old && fresh && ' → ', fresh), ' '];
}

function callSummary({ method, url, statusCode, durationMs }: Record<string, unknown>): Child {
  const request = [method, url].filter((part) => typeof part === 'string').join(' ');
  const result = [
    typeof statusCode === 'number' && (statusCode || 'no response'),
    typeof durationMs === 'number' && duration(durationMs),
  ];
  return [
    h('bdi', { class: 'code' }, shortened(request, 160)),
    ' ',
    h('span', { class: 'change muted' }, result.filter(Boolean).join(' · ')),
  ];
}
