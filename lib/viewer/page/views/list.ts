import type { EntryPage } from '../../api/api-types.js';
import { apiUrl, getJson } from '../core/api.js';
import { button, h } from '../core/dom.js';
import type { Child } from '../core/dom.js';
import { Region, emptyNotice } from '../core/region.js';
import { href } from '../core/route.js';
import type { Params } from '../core/route.js';
import { activityPanel, loadActivity } from '../parts/activity.js';
import { entryTable } from '../parts/entry-table.js';
import { exportMenu } from '../parts/export-menu.js';
import { FilterForm } from '../parts/filter-form.js';
import { criteriaOf } from '../parts/filters.js';
import { getTypes, meantFilters } from '../parts/lookup.js';
import { PAGE_SIZE } from '../parts/pager.js';
import { viewHeader } from './view.js';
import type { View } from './view.js';

/** The entries that match the filters, under a chart of them. */
export function listView(): View {
  const form = new FilterForm(load);
  const chart = new Region('the activity', 'card activity');
  const list = new Region('the entries', 'card', load);
  let params: Params = {};
  const query = (): Params => ({ ...criteriaOf(params), orderby: params.orderby });

  function load(): void {
    void list.load(loadEntries);
    void chart.load(loadChart);
  }

  async function loadEntries(signal: AbortSignal): Promise<Child> {
    const meant = await meantFilters(params, signal);
    if (meant && !signal.aborted) {
      location.replace(href('', meant));
      return null;
    }
    const url = apiUrl('entries', { ...query(), pageSize: PAGE_SIZE });
    const page = await getJson<EntryPage>(url, signal);
    if (page.value.length) return entryTable(url, page, params.orderby);
    const hint = params.entityType && (await getTypes(params.entityType, signal)).hint;
    return Object.keys(criteriaOf(params)).length
      ? emptyNotice(
          'No entries match these filters',
          hint && h('p', {}, `No entry has that type. ${hint}`),
          h('a', { class: 'button', href: href('') }, 'Clear the filters'),
        )
      : emptyNotice('Nothing has been recorded yet', h('p', {}, 'Changes, events and calls appear here.'));
  }

  async function loadChart(signal: AbortSignal): Promise<Child> {
    const activity = await loadActivity(criteriaOf(params), signal);
    const { stats } = activity;
    form.suggest(
      'entityType',
      stats.byEntity.map(({ entityType }) => entityType),
    );
    form.suggest(
      'event',
      stats.byEvent.map(({ event }) => event),
    );
    form.suggest(
      'userId',
      stats.byUser.map(({ userId }) => userId),
    );
    return activityPanel(activity);
  }

  const header = viewHeader('', 'Entries', button('Refresh', load), exportMenu(query));
  return {
    element: h('div', { class: 'view' }, header, chart.element, form.element, list.element),
    show(given) {
      form.show((params = given));
      load();
    },
  };
}
