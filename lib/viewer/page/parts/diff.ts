import type { EntryJson } from '../../api/api-types.js';
import { fieldChanges, innerChanges, isSame } from '../core/changes.js';
import type { FieldChange } from '../core/changes.js';
import { h } from '../core/dom.js';
import type { Child } from '../core/dom.js';
import { fullValue } from './value.js';

/** An entry's values, field by field. */
export function diffTable({ kind, event, oldValues, newValues }: EntryJson): Child {
  const changes = fieldChanges(oldValues, newValues).flatMap(innerChanges);
  if (!changes.length) return null;
  const isLink = event === 'linked' || event === 'unlinked';
  const headings = [
    'Field',
    oldValues && (isLink ? 'Removed' : 'Before'),
    newValues && (isLink ? 'Added' : 'After'),
  ];
  const row = (change: FieldChange): Child => {
    const { field, before, after } = change;
    // A captured change lists only what differs, though a masked value reads the same on both sides.
    const differs = kind === 'change' || !isSame(change);
    return h(
      'tr',
      {},
      h('th', { scope: 'row' }, field),
      oldValues && h('td', { class: differs && 'before' }, fullValue(before, after)),
      newValues && h('td', { class: differs && 'after' }, fullValue(after, before)),
    );
  };
  return h(
    'table',
    { class: 'diff' },
    h(
      'thead',
      {},
      h(
        'tr',
        {},
        headings.map((heading) => heading && h('th', { scope: 'col' }, heading)),
      ),
    ),
    h('tbody', {}, changes.map(row)),
  );
}
