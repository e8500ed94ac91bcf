export const DAY_MS = 86_400_000;

/** The milliseconds that a date or an instant stands for: from `start` up to, but not including, `end`. */
export interface TimeSpan {
  start: number;
  end: number;
}

/** ISO 8601, and the spellings of it that databases print. */
const TIME =
  /^(\d{4}-\d\d-\d\d)(?:(?:T| +)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?)? *(Z|UTC|GMT)?(?:(?<=:.*)([+-])(\d\d?)(?::?([0-5]\d))?)?$/i;

/**
 * Reads every time that a user gives. With no zone it is UTC, as are all times in the trail, and a
 * date alone is that whole day. Undefined if there is no such time.
 */
export function readTime(value: unknown): TimeSpan | undefined {
  const isDate = Object.prototype.toString.call(value) === '[object Date]';
  const text = isDate ? (value as Date).toJSON() : value;
  const match = typeof text === 'string' && text.length <= 100 ? TIME.exec(text.trim()) : null;
  if (!match) return undefined;
  const [, day, hour, minute = '00', second = '00', fraction = '', zone, sign, hours = 0, minutes = 0] =
    match;
  // Date would take 30 February for a day in March.
  if (!new Date(day!).toJSON()?.startsWith(day!)) return undefined;
  if (Number(hours) > 23 || (sign && zone?.length === 1)) return undefined;
  const clock = `${(hour ?? '').padStart(2, '0')}:${minute}:${second}.${fraction.padEnd(3, '0').slice(0, 3)}`;
  const east = (Number(hours) * 60 + Number(minutes)) * (sign === '-' ? -60_000 : 60_000);
  const start = Date.parse(`${day}T${clock}Z`) - east;
  if (!/^\d{4}-/.test(new Date(start).toJSON() ?? '')) return undefined;
  return { start, end: start + (hour === undefined ? DAY_MS : 1) };
}
