import type { EntryJson, EntryPage } from '../../api/api-types.js';
import { apiUrl, getJson } from '../core/api.js';
import { button, fill, h } from '../core/dom.js';
import { Region, emptyNotice } from '../core/region.js';
import { hrefWith } from '../core/route.js';
import type { Params } from '../core/route.js';
import { timeOf, timeText } from '../core/time.js';
import { actor, eventBadge, recordLink, recordName } from '../parts/entry-summary.js';
import { exportMenu } from '../parts/export-menu.js';
import { PAGE_SIZE, pager } from '../parts/pager.js';
import { StatePanel } from '../parts/state-panel.js';
import { timelineStep } from '../parts/timeline-step.js';
import { viewHeader } from './view.js';
import type { View } from './view.js';

/** One record's timeline, with its children's unless `alone` is set, beside its state at the chosen entry (`after`) or time (`at`). */
export function recordView(): View {
  const element = h('div', { class: 'view' });
  const timeline = new Region('the timeline');
  const state = new StatePanel();
  const choosers = new Map<string, HTMLElement>();
  let params: Params | undefined;

  function open({ entityType = '', entityId = '', alone }: Params): void {
    const record = { entityType, entityId, children: alone ? '' : 'true' };
    const heading = h('span', {}, recordName(record));
    const onchange = (): void => location.replace(hrefWith({ alone: alone ? '' : 'true' }));
    const toggle = h(
      'label',
      { class: 'toggle', hidden: !alone },
      h('input', { type: 'checkbox', checked: !alone, onchange }),
      'With its children',
    );
    choosers.clear();
    fill(timeline.element);
    fill(
      element,
      viewHeader(
        'The timeline of a record',
        heading,
        exportMenu(() => record),
      ),
      h(
        'div',
        { class: 'record-columns' },
        h(
          'section',
          { class: 'card' },
          h(
            'div',
            { class: 'card-head' },
            h('h2', {}, 'Timeline'),
            h('p', { class: 'muted' }, 'Choose an entry to see the record as it was then'),
            toggle,
          ),
          timeline.element,
        ),
        state.element,
      ),
    );
    const show = (entry: EntryJson): HTMLElement => {
      const isOwn =
        [entry.entityId, entry.formerEntityId].includes(entityId) && entry.entityType === entityType;
      if (!isOwn) toggle.hidden = false;
      else if (entry['@names']?.record && entry.entityId === entityId) fill(heading, recordName(entry));
      return step(entry, isOwn);
    };
    void timeline.load(async (signal) => {
      const url = apiUrl('entries', { ...record, pageSize: PAGE_SIZE });
      const page = entityType && entityId ? await getJson<EntryPage>(url, signal) : { value: [] };
      if (!page.value.length) return emptyNotice('The trail has no entries of this record');
      const list = h('ol', { class: 'timeline choices' });
      return [list, pager(list, url, page, show)];
    });
  }

  function step(entry: EntryJson, isOwn: boolean): HTMLElement {
    const choose = (): void => {
      location.replace(hrefWith({ after: entry.id, at: '' }));
      state.reveal();
    };
    const label = `State after ${entry.event} at ${timeText(entry.createdAt)}`;
    const time = button(timeOf(entry.createdAt), choose, { class: 'link', 'aria-label': label });
    const item = timelineStep(entry, [time, eventBadge(entry), !isOwn && recordLink(entry)], actor(entry));
    item.classList.toggle('child', !isOwn);
    item.addEventListener('click', ({ target }) => {
      if (!(target as Element).closest('a, button')) choose();
    });
    choosers.set(entry.id, time);
    mark(time, entry.id);
    return item;
  }

  function mark(chooser: HTMLElement, id: string): void {
    chooser.ariaPressed = String(id === params?.after);
  }

  return {
    element,
    show(given) {
      if (!params || ['entityType', 'entityId', 'alone'].some((name) => given[name] !== params![name]))
        open(given);
      params = given;
      choosers.forEach(mark);
      state.show(given);
    },
  };
}
