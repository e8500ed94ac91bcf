import { readTime } from '../../../entry/instant.js';
import { h } from './dom.js';
import { preference } from './preferences.js';

const MINUTE = 60_000;
export const DAY = 24 * 60 * MINUTE;

/** The IANA name of the zone that times are shown in. */
export function timeZone(): string {
  return isLocal() ? Intl.DateTimeFormat().resolvedOptions().timeZone : 'UTC';
}

export function isLocal(): boolean {
  return preference('zone') === 'local';
}

/** Text from a link is read as the server reads it, not in the browser's zone. */
export function dateOf(instant: string | number): Date {
  return new Date(typeof instant === 'number' ? instant : (readTime(instant)?.start ?? NaN));
}

/** `YYYY-MM-DDTHH:mm:ss.sss` on the clocks of that zone; empty if it is no time. */
export function wallClock(instant: string | number): string {
  const date = dateOf(instant);
  const shift = isLocal() ? date.getTimezoneOffset() * MINUTE : 0;
  return (new Date(date.getTime() - shift).toJSON() ?? '').slice(0, -1);
}

/** The instant at which that zone's clocks show `YYYY-MM-DDTHH:mm`. */
export function instantOf(clock: string): string {
  return new Date(isLocal() ? clock : `${clock}Z`).toISOString();
}

export function timeText(instant: string): string {
  return wallClock(instant).slice(0, 19).replace('T', ' ') || 'Invalid time';
}

export function timeOf(instant: string): HTMLElement {
  return h('time', { datetime: instant, title: instant }, timeText(instant));
}

export function duration(ms: number): string {
  if (ms < 1000) return `${Math.round(ms)} ms`;
  if (ms < MINUTE) return `${(ms / 1000).toFixed(1)} s`;
  if (ms < 120 * MINUTE) return `${Math.round(ms / MINUTE)} min`;
  return ms < 2 * DAY ? `${Math.round(ms / 60 / MINUTE)} h` : `${Math.round(ms / DAY)} days`;
}
