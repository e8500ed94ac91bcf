import type { EntryJson, EntryPage } from '../../api/api-types.js';
import { getJson } from '../core/api.js';
import { append, button, fill, h } from '../core/dom.js';
import type { Child } from '../core/dom.js';
import { entries } from '../core/wording.js';

export const PAGE_SIZE = '50';

/** Adds the first page to `list`, and gives the footer that adds the following ones. */
export function pager(
  list: HTMLElement,
  url: string,
  first: EntryPage,
  render: (entry: EntryJson) => HTMLElement,
): HTMLElement {
  const footer = h('div', { class: 'pager' });
  const status = h('span', { class: 'muted', role: 'status' });
  const more = button('Load more', () => void loadMore());
  let next: string | undefined;

  function add(page: EntryPage): HTMLElement[] {
    const added = page.value.map(render);
    append(list, added);
    next = page['@odata.nextLink'];
    more.hidden = next === undefined;
    say(`${entries(list.childElementCount)}${next ? ' shown' : ''}`);
    return added;
  }

  function say(message: Child): void {
    fill(status, message);
  }

  async function loadMore(): Promise<void> {
    if (!next || more.ariaDisabled) return;
    more.ariaDisabled = 'true';
    say('Loading…');
    try {
      const [added] = add(await getJson<EntryPage>(new URL(next, url).href));
      added?.querySelector<HTMLElement>('[data-entry]')?.focus();
    } catch (error) {
      say(h('span', { class: 'problem' }, (error as Error).message));
    }
    more.ariaDisabled = null;
  }

  add(first);
  return append(footer, [status, more]);
}
