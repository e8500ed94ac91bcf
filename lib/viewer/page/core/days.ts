import { DAY, dateOf } from './time.js';

// Days are `YYYY-MM-DD` in UTC, as in the API, so that a link means the same to everyone.

/** Empty if it is no time. */
export function dayOf(instant: string | number): string {
  return (dateOf(instant).toJSON() ?? '').slice(0, 10);
}

export function addDays(day: string, days: number): string {
  return dayOf(Date.parse(day) + days * DAY);
}

export function daysBetween(first: string, last: string): number {
  return (Date.parse(last) - Date.parse(first)) / DAY;
}

export function dayLabel(day: string): string {
  return new Date(day).toLocaleDateString('en', { timeZone: 'UTC', month: 'short', day: 'numeric' });
}
