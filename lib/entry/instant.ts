export const DAY_MS = 86_400_000;

/** The milliseconds that a date or an instant stands for: from `start` up to, but not including, `end`. */
export interface TimeSpan {
  start: number;
  end: number;
}

/** ISO 8601, and the spellings of it that databases, Go and `toLocaleString()` print. */
const TIME =
  /^(\d{4}-\d\d-\d\d)(?:(?:T|,? +)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?:\s*([AP])M)?)? *(Z|UTC?|GMT|[ECMP][SD]T)?(?:(?<=:.*)([+-])(\d\d?)(?::?([0-5]\d))?(?: +(?:[A-Z]{3,4}|\([^()]*\)))?)?$/i;

/** The hours east of UTC of a zone that RFC 2822 names. */
function hoursOf(zone = ''): number {
  const [, region, season] = /^([ECMP])([SD])T$/.exec(zone.toUpperCase()) ?? [];
  return region ? -5 - 'ECMP'.indexOf(region) + Number(season === 'D') : 0;
}

/**
 * Reads every time that a user gives. With no zone it is UTC, as are all times in the trail, and a
 * date alone is that whole day. Undefined if there is no such time.
 */
export function readTime(value: unknown): TimeSpan | undefined {
  const isDate = Object.prototype.toString.call(value) === '[object Date]';
  const text = isDate ? (value as Date).toJSON() : value;
  const match = typeof text === 'string' && text.length <= 100 ? TIME.exec(text.trim()) : null;
  if (!match) return undefined;
  const [, day, hour, minute = '00', second = '00', fraction = '', half, zone, sign, hours = 0, minutes = 0] =
    match;
  // Date would take 30 February for a day in March.
  if (!new Date(day!).toJSON()?.startsWith(day!)) return undefined;
  if (Number(hours) > 23 || (sign && (zone?.length === 1 || hoursOf(zone)))) return undefined;
  if (half && Number(hour) > 12) return undefined;
  const ofDay = half ? (Number(hour) % 12) + (/p/i.test(half) ? 12 : 0) : Number(hour ?? 0);
  const clock = `${String(ofDay).padStart(2, '0')}:${minute}:${second}.${fraction.padEnd(3, '0').slice(0, 3)}`;
  const east = ((Number(hours) + hoursOf(zone)) * 60 + Number(minutes)) * (sign === '-' ? -60_000 : 60_000);
  const start = Date.parse(`${day}T${clock}Z`) - east;
  if (!/^\d{4}-/.test(new Date(start).toJSON() ?? '')) return undefined;
  return { start, end: start + (hour === undefined ? DAY_MS : 1) };
}
