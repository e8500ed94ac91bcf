import type { EntryJson } from '../../api/api-types.js';
import { h } from '../core/dom.js';
import type { Child } from '../core/dom.js';
import { entryLink, summary, toneOf } from './entry-summary.js';

const MOST_FIELDS = 6;

/** One entry of a record's timeline or of a story. */
export function timelineStep(entry: EntryJson, head: Child, aside: Child): HTMLElement {
  return h(
    'li',
    { class: toneOf(entry) },
    h('div', { class: 'step-head' }, head),
    h('div', { class: 'step-body' }, summary(entry, MOST_FIELDS)),
    h('div', { class: 'step-aside' }, h('span', {}, aside), entryLink(entry.id, 'Details')),
  );
}
