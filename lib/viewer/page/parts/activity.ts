import type { Stats } from '../../api/api-types.js';
import { addDays, dayLabel, dayOf, daysBetween } from '../core/days.js';
import { h } from '../core/dom.js';
import type { Child } from '../core/dom.js';
import { hrefWith } from '../core/route.js';
import type { Params } from '../core/route.js';
import { entries, number } from '../core/wording.js';

const USUAL_DAYS = 30;
const MOST_BARS = 62;
const MOST_RANKED = 4;

/** Whole days, both included. */
export interface Period {
  first: string;
  last: string;
}

/** The days that the filters name, or else the last 30. */
export function periodOf({ from, to }: Params): Period {
  const last = (to && dayOf(to)) || dayOf(Date.now());
  const first = (from && dayOf(from)) || addDays(last, 1 - USUAL_DAYS);
  return { first, last: last < first ? first : last };
}

export function activityPanel(activity: Stats, period: Period, usual: boolean): Child {
  const { first, last } = period;
  const when = usual
    ? `in the last ${USUAL_DAYS} days`
    : first === last
      ? `on ${first}`
      : `from ${first} to ${last}`;
  return [
    h(
      'section',
      { class: 'chart', 'aria-label': 'Activity' },
      h('h2', {}, h('strong', {}, entries(activity.total)), ` ${when}`),
      bars(activity, period),
      h(
        'div',
        { class: 'axis muted' },
        h('span', {}, dayLabel(first)),
        first !== last && peak(activity),
        first !== last && h('span', {}, dayLabel(last)),
      ),
    ),
    ranking('Top types', 'entityType', activity.byEntity),
    ranking('Top users', 'userId', activity.byUser),
  ];
}

function peak({ byDay }: Stats): Child {
  const [busiest] = byDay.toSorted((a, b) => b.count - a.count);
  return busiest && h('span', {}, `Busiest: ${dayLabel(busiest.day)}, with ${number(busiest.count)}`);
}

function bars({ byDay }: Stats, { first, last }: Period): Child {
  const days = daysBetween(first, last) + 1;
  const daysPerBar = Math.ceil(days / MOST_BARS);
  const counts = new Array<number>(Math.ceil(days / daysPerBar)).fill(0);
  for (const { day, count } of byDay) {
    const at = Math.floor(daysBetween(first, day) / daysPerBar);
    if (at in counts) counts[at]! += count;
  }
  const highest = Math.max(...counts, 1);
  const links = counts.map((count, at) => {
    const start = addDays(first, at * daysPerBar);
    const end = addDays(first, Math.min((at + 1) * daysPerBar, days) - 1);
    const label = `${daysPerBar > 1 ? `${start} to ${end}` : start}: ${entries(count)}`;
    const link = h('a', {
      href: hrefWith({ from: start, to: end, entry: '' }),
      title: label,
      'aria-label': label,
      class: count === 0 && 'none',
      // One stop for Tab; the arrow keys move between the bars.
      tabindex: at === counts.length - 1 ? 0 : -1,
    });
    return withShare(link, count / highest);
  });
  return h('div', { class: 'bars', onkeydown: (event) => moveBetweenBars(event as KeyboardEvent) }, links);
}

function moveBetweenBars({ key, target }: KeyboardEvent): void {
  const { previousElementSibling, nextElementSibling } = target as Element;
  const next =
    key === 'ArrowLeft' ? previousElementSibling : key === 'ArrowRight' ? nextElementSibling : null;
  (next as HTMLElement | null)?.focus();
}

function ranking<Filter extends string>(
  title: string,
  filter: Filter,
  tallies: readonly (Record<Filter, string> & { count: number })[],
): Child {
  const items = tallies.slice(0, MOST_RANKED).map(({ [filter]: name, count }) => {
    const target = hrefWith({ [filter]: name, entry: '' });
    const link = h('a', { href: target }, h('bdi', {}, name), ' ', h('span', {}, number(count)));
    return h('li', {}, withShare(link, count / tallies[0]!.count));
  });
  return h(
    'section',
    { class: 'ranking' },
    h('h2', {}, title),
    items.length ? h('ol', {}, items) : h('p', { class: 'muted' }, 'None'),
  );
}

/** Through the object model, because the content security policy forbids a `style` attribute. */
function withShare(element: HTMLElement, share: number): HTMLElement {
  element.style.setProperty('--share', String(share));
  return element;
}
