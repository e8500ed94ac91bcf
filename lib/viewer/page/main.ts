import { fill, h } from './core/dom.js';
import { currentRoute, href } from './core/route.js';
import { StatusPill } from './parts/chain-status.js';
import { chainView } from './views/chain.js';
import { EntryDialog } from './views/entry-dialog.js';
import { handleShortcut } from './views/keyboard.js';
import { listView } from './views/list.js';
import { recordView } from './views/record.js';
import { storyView } from './views/story.js';
import { topBar } from './views/top-bar.js';
import type { View } from './views/view.js';

// Times are shown in UTC or local time. The chart, the dates and times of the filter, and periods such as
// "Yesterday" follow that choice. The chart counts what the filters match; with none, the last 30 days.

// The views of the page:
//
// - **Entries.** An activity chart and a sortable list, filtered by type, record id, event, user, IP
//   address, text and a period. The search field also finds a record, as in "Order 3", and a type may be in
//   any letter case. Kind, outcome, severity, changed field, tenant and an OData filter are under "More
//   filters".
// - **Entry.** The field-by-field diff, who, when and why. Its hashes and its link are checked as it opens,
//   and a failure is said first.
// - **Record.** The timeline with its children, and the state after any entry or at any time, with what the
//   trail cannot know.
// - **Transaction, batch.** Each step in order, outbound calls included.
// - **Chain.** A quick check of the newest links, repeated every minute, and full verification on demand.
//   The badge says "Chain intact" only once this process has checked every link, and gives that time.

/** A view, with the place that it shows and how far it was scrolled. */
interface Screen {
  name: string;
  view: View;
  place?: string;
  scroll: number;
}

const title = document.title;
const status = new StatusPill();
const dialog = new EntryDialog(() => status.showDamage());
const main = h('main');

const VIEWS = new Map<string, () => View>([
  ['record', recordView],
  ['transaction', () => storyView('transaction')],
  ['batch', () => storyView('batch')],
  ['chain', () => chainView(status)],
]);

/** Kept while other views are open, so that coming back finds the same rows at the same place. */
const list: Screen = { name: '', view: listView(), scroll: 0 };
let current: Screen | undefined;

function screenFor(name: string): Screen {
  if (name === current?.name) return current;
  const view = VIEWS.get(name)?.();
  return view ? { name, view, scroll: 0 } : list;
}

function render(): void {
  const route = currentRoute();
  const { entry, ...params } = route.params;
  const [previous, screen] = [current, screenFor(route.view)];
  const place = href(screen.name, params);
  current = screen;
  if (!entry) dialog.show(undefined);
  if (screen !== previous) {
    if (previous) previous.scroll = scrollY;
    const back = screen !== list && h('a', { class: 'back', href: list.place ?? href('') }, 'Entries');
    fill(main, back, screen.view.element);
    scrollTo(0, place === screen.place ? screen.scroll : 0);
  }
  if (place !== screen.place) screen.view.show(params);
  screen.place = place;
  const heading = main.querySelector('h1')!;
  document.title = `${heading.textContent} · ${title}`;
  if (previous && (screen !== previous || document.activeElement === document.body)) {
    heading.focus({ preventScroll: true });
  }
  if (entry) dialog.show(entry);
}

function renderAnew(): void {
  list.place = undefined;
  if (current !== list) current = undefined;
  render();
}

history.scrollRestoration = 'manual';
fill(document.body, topBar(title, status.element, renderAnew), main, dialog.element);
addEventListener('hashchange', render);
addEventListener('keydown', handleShortcut);
render();
status.watch();
