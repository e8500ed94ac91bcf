import type { EntryJson, EntryPage } from '../../api/api-types.js';
import { button, h } from '../core/dom.js';
import type { Child } from '../core/dom.js';
import { go, hrefWith } from '../core/route.js';
import { timeOf } from '../core/time.js';
import { actor, entryLink, eventBadge, filterLink, recordLink, summary } from './entry-summary.js';
import { pager } from './pager.js';

interface Column {
  name: string;
  label: string;
  /** The field that it sorts by. */
  sort?: string;
  cell(entry: EntryJson): Child;
}

const COLUMNS: readonly Column[] = [
  {
    name: 'time',
    label: 'Time',
    sort: 'createdAt',
    cell: ({ id, createdAt }) => entryLink(id, timeOf(createdAt)),
  },
  { name: 'event', label: 'Event', sort: 'event', cell: eventBadge },
  { name: 'record', label: 'Record', sort: 'entityType', cell: recordLink },
  { name: 'what', label: 'What happened', cell: (entry) => summary(entry, 2) },
  { name: 'user', label: 'User', sort: 'userId', cell: actor },
  {
    name: 'address',
    label: 'IP address',
    sort: 'ipAddress',
    cell: (entry) => filterLink('ipAddress', entry.ipAddress),
  },
];

const NEWEST_FIRST = 'createdAt desc';

export function entryTable(url: string, page: EntryPage, order = NEWEST_FIRST): Child {
  const body = h('tbody');
  const headings = COLUMNS.map((column) => heading(column, order));
  return [
    h('table', { class: 'entries', 'aria-label': 'Entries' }, h('thead', {}, h('tr', {}, headings)), body),
    pager(body, url, page, row),
  ];
}

function heading({ name, label, sort }: Column, order: string): Child {
  if (!sort) return h('th', { scope: 'col', class: name }, label);
  const [field, direction = 'asc'] = order.split(' ');
  const state = field === sort && (direction === 'asc' ? 'ascending' : 'descending');
  const descends = state ? state === 'ascending' : sort === 'createdAt';
  const next = `${sort} ${descends ? 'desc' : 'asc'}`;
  const choose = (): void => go(hrefWith({ orderby: next === NEWEST_FIRST ? '' : next }));
  return h(
    'th',
    { scope: 'col', class: name, 'aria-sort': state },
    button(label, choose, { class: 'sort', id: `sort-${name}` }),
  );
}

function row(entry: EntryJson): HTMLElement {
  const cells = COLUMNS.map((column) => h('td', { class: column.name }, column.cell(entry)));
  const open = ({ target }: Event): void => {
    // Selecting text to copy it is not a click on the row.
    if ((target as Element).closest('a') || getSelection()?.toString()) return;
    go(hrefWith({ entry: entry.id }));
  };
  return h('tr', { onclick: open }, cells);
}
