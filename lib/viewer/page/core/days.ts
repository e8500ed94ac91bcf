import { readTime } from '../../../entry/instant.js';
import { DAY, instantOf, isLocal, wallClock } from './time.js';

// Days are `YYYY-MM-DD` on the reader's calendar. A link holds instants, or days of UTC, so that it means the same to everyone.

export type Side = 'from' | 'to';

const EDGES = { from: '00:00', to: '23:59' };

/** Empty if it is no time. */
export function dayOf(instant: string | number): string {
  return wallClock(instant).slice(0, 10);
}

export function addDays(day: string, days: number): string {
  return (new Date(Date.parse(day) + days * DAY).toJSON() ?? '').slice(0, 10);
}

export function daysBetween(first: string, last: string): number {
  return (Date.parse(last) - Date.parse(first)) / DAY;
}

export function dayLabel(day: string, withYear = false): string {
  const year = withYear ? 'numeric' : undefined;
  return new Date(day).toLocaleDateString('en', { timeZone: 'UTC', year, month: 'short', day: 'numeric' });
}

/** The parameter for one end of a period. It takes in the whole of its last day or minute. */
export function boundOf(side: Side, day: string, time = ''): string {
  if (!day || (!time && !isLocal())) return day;
  return instantOf(`${day}T${time || EDGES[side]}${side === 'to' ? ':59.999' : ''}`);
}

/** A parameter as the reader's clocks show it. The time is empty at the edge of a day. */
export function clockOf(side: Side, bound = ''): { day: string; time: string } {
  const span = readTime(bound);
  const clock = span ? wallClock(side === 'from' ? span.start : span.end - 1) : '';
  const time = clock.slice(11, 16);
  return { day: clock.slice(0, 10), time: time === EDGES[side] ? '' : time };
}

export function daysAsBounds(first: string, last: string): Record<Side, string> {
  return { from: boundOf('from', first), to: boundOf('to', last) };
}

/** The periods that people ask for, as of now. */
export function presets(): Map<string, Record<Side, string>> {
  const today = dayOf(Date.now());
  const month = `${today.slice(0, 8)}01`;
  const [yesterday, lastMonth] = [addDays(today, -1), addDays(month, -1)];
  return new Map([
    ['Today', daysAsBounds(today, today)],
    ['Yesterday', daysAsBounds(yesterday, yesterday)],
    ['Last 7 days', daysAsBounds(addDays(today, -6), today)],
    ['Last 30 days', daysAsBounds(addDays(today, -29), today)],
    ['This month', daysAsBounds(month, today)],
    ['Last month', daysAsBounds(`${lastMonth.slice(0, 8)}01`, lastMonth)],
    ['This year', daysAsBounds(`${today.slice(0, 5)}01-01`, today)],
  ]);
}
