import type { Stats } from '../../api/api-types.js';
import { apiUrl, getJson } from '../core/api.js';
import { addDays, boundOf, clockOf, dayLabel, dayOf, daysBetween } from '../core/days.js';
import { h } from '../core/dom.js';
import type { Child } from '../core/dom.js';
import { hrefWith } from '../core/route.js';
import type { Params } from '../core/route.js';
import { isLocal } from '../core/time.js';
import { entries, number } from '../core/wording.js';

const USUAL_DAYS = 30;
const MOST_BARS = 62;
const MOST_RANKED = 4;

/** Whole days, both included, or one hour of a day. */
interface Bar {
  first: string;
  last: string;
  hour?: string;
  count: number;
}

export interface Activity {
  stats: Stats;
  /** What follows the count. */
  caption: string;
  bars: Bar[];
}

/** Counts just what the filters match. With none, it keeps to recent days if there is anything in them: the trail may be huge. */
export async function loadActivity(criteria: Params, signal: AbortSignal): Promise<Activity> {
  const count = (given: Params): Promise<Stats> => getJson<Stats>(apiUrl('stats', given), signal);
  const usualFirst = addDays(dayOf(Date.now()), 1 - USUAL_DAYS);
  const recent = Object.keys(criteria).length
    ? undefined
    : await count({ from: boundOf('from', usualFirst) });
  const stats = recent?.total ? recent : await count(criteria);
  const days = stats === recent ? [] : stats.byDay;
  // The statistics go by the days of UTC, which may reach into one more of the reader's.
  const last =
    clockOf('to', criteria.to).day || [dayOf(Date.now()), clockOf('to', days.at(-1)?.day).day].sort().at(-1)!;
  const earliest = [addDays(last, 1 - USUAL_DAYS), clockOf('from', days[0]?.day).day]
    .filter(Boolean)
    .sort()[0]!;
  const first = clockOf('from', criteria.from).day || earliest;
  const bars = await countBars(emptyBars(first, last < first ? first : last), stats, criteria, signal);
  return {
    stats,
    bars,
    caption: stats === recent ? `in the last ${USUAL_DAYS} days` : captionOf(criteria, stats.total),
  };
}

function captionOf(criteria: Params, total: number): string {
  const [from, to] = [clockOf('from', criteria.from), clockOf('to', criteria.to)];
  const [start, end] = [from, to].map(({ day, time }) => `${day} ${time}`.trim());
  if (start && from.day === to.day)
    return `on ${from.day}${from.time || to.time ? ` from ${from.time || '00:00'} to ${to.time || '23:59'}` : ''}`;
  if (start) return end ? `from ${start} to ${end}` : `since ${start}`;
  if (end) return `up to ${end}`;
  return Object.keys(criteria).length ? `${total === 1 ? 'matches' : 'match'} these filters` : 'in all';
}

function emptyBars(first: string, last: string): Bar[] {
  if (first === last)
    return Array.from({ length: 24 }, (_, at) => ({
      first,
      last,
      hour: String(at).padStart(2, '0'),
      count: 0,
    }));
  const days = daysBetween(first, last) + 1;
  const width = Math.ceil(days / MOST_BARS);
  return Array.from({ length: Math.ceil(days / width) }, (_, at) => ({
    first: addDays(first, at * width),
    last: addDays(first, Math.min((at + 1) * width, days) - 1),
    count: 0,
  }));
}

function boundsOf({ first, last, hour }: Bar): { from: string; to: string } {
  return {
    from: boundOf('from', first, hour && `${hour}:00`),
    to: boundOf('to', last, hour && `${hour}:59`),
  };
}

async function countBars(
  bars: Bar[],
  { total, byDay }: Stats,
  criteria: Params,
  signal: AbortSignal,
): Promise<Bar[]> {
  if (!total || (!isLocal() && !bars[0]!.hour)) {
    for (const { day, count } of byDay) {
      const bar = bars.find(({ first, last }) => first <= day && day <= last);
      if (bar) bar.count += count;
    }
    return bars;
  }
  const edges = [...bars.map((bar) => boundsOf(bar).from), boundsOf(bars.at(-1)!).to].join();
  const { counts } = await getJson<{ counts: number[] }>(apiUrl('activity', { ...criteria, edges }), signal);
  return bars.map((bar, at) => ({ ...bar, count: counts[at]! }));
}

export function activityPanel({ stats, caption, bars }: Activity): Child {
  const [first, last] = [bars[0]!.first, bars.at(-1)!.last];
  const withYear = [first, last].some((day) => !day.startsWith(dayOf(Date.now()).slice(0, 4)));
  const busiest = bars.toSorted((a, b) => b.count - a.count)[0]!;
  const peak = busiest.hour
    ? `${busiest.hour}:00`
    : [...new Set([busiest.first, busiest.last])].map((day) => dayLabel(day)).join(' to ');
  return [
    h(
      'section',
      { class: 'chart', 'aria-label': 'Activity' },
      h('h2', {}, h('strong', {}, entries(stats.total)), ` ${caption}`),
      barChart(bars, busiest.count || 1),
      h(
        'div',
        { class: 'axis muted' },
        h('span', {}, dayLabel(first, withYear)),
        busiest.count > 0 && h('span', {}, `Busiest: ${peak}, with ${number(busiest.count)}`),
        h('span', {}, first === last ? '24:00' : dayLabel(last, withYear)),
      ),
    ),
    ranking('Top types', 'entityType', stats.byEntity),
    ranking('Top users', 'userId', stats.byUser),
  ];
}

function barChart(bars: readonly Bar[], highest: number): Child {
  const links = bars.map((bar, at) => {
    const { first, last, hour, count } = bar;
    const label = `${first === last ? first : `${first} to ${last}`}${hour ? ` ${hour}:00` : ''}: ${entries(count)}`;
    const link = h('a', {
      href: hrefWith({ ...boundsOf(bar), entry: '' }),
      title: label,
      'aria-label': label,
      class: count === 0 && 'none',
      // One stop for Tab; the arrow keys move between the bars.
      tabindex: at === bars.length - 1 ? 0 : -1,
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
  tallies: readonly (Record<Filter, string> & { count: number; name?: string })[],
): Child {
  const items = tallies.slice(0, MOST_RANKED).map(({ [filter]: id, name, count }) => {
    const target = hrefWith({ [filter]: id, entry: '' });
    const link = h(
      'a',
      { href: target, title: name && id },
      h('bdi', {}, name ?? id),
      ' ',
      h('span', {}, number(count)),
    );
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
