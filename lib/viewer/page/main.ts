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
