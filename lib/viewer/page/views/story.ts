import type { EntryJson, EntryPage } from '../../api/api-types.js';
import { apiUrl, getJson } from '../core/api.js';
import { facts, fill, h } from '../core/dom.js';
import type { Child } from '../core/dom.js';
import { Region, emptyNotice } from '../core/region.js';
import { duration, timeOf } from '../core/time.js';
import { actor, eventBadge, filterLink, recordLink } from '../parts/entry-summary.js';
import { exportMenu } from '../parts/export-menu.js';
import { PAGE_SIZE, pager } from '../parts/pager.js';
import { timelineStep } from '../parts/timeline-step.js';
import { viewHeader } from './view.js';
import type { View } from './view.js';

/** All that one transaction or batch did, step by step, outbound calls included. */
export function storyView(kind: 'transaction' | 'batch'): View {
  const element = h('div', { class: 'view' });
  return {
    element,
    show({ id = '' }) {
      // By time, because a call is stored in the background and so may get a later id.
      const query = { [`${kind}Id`]: id, orderby: 'createdAt asc' };
      const story = new Region(`the ${kind}`, 'card');
      const header = viewHeader(
        `The story of a ${kind}`,
        h('bdi', { class: 'code' }, id),
        id && exportMenu(() => query),
      );
      fill(element, header, story.element);
      void story.load(async (signal) => {
        const url = apiUrl('entries', { ...query, pageSize: PAGE_SIZE, count: 'true' });
        const page = id ? await getJson<EntryPage>(url, signal) : { value: [] };
        const [first] = page.value;
        if (!first) return emptyNotice(`No entries belong to this ${kind}`);
        const steps = h('ol', { class: 'timeline story' });
        return [opening(first, page), steps, pager(steps, url, page, (entry) => step(entry, first))];
      });
    },
  };
}

function opening(first: EntryJson, page: EntryPage): Child {
  return h(
    'div',
    { class: 'overview' },
    facts([
      ['Started', timeOf(first.createdAt)],
      ['User', actor(first)],
      ['IP address', filterLink('ipAddress', first.ipAddress)],
      ['Path', first.path],
      ['Steps', page['@odata.count']?.toLocaleString('en')],
    ]),
  );
}

function step(entry: EntryJson, first: EntryJson): HTMLElement {
  const offset = Date.parse(entry.createdAt) - Date.parse(first.createdAt);
  const head = [
    eventBadge(entry),
    recordLink(entry),
    entry.userId !== first.userId && h('span', {}, 'by ', actor(entry)),
  ];
  return timelineStep(
    entry,
    head,
    h('time', { datetime: entry.createdAt, title: entry.createdAt }, `+${duration(offset)}`),
  );
}
