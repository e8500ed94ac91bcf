import { isRecord } from '../entry/checks.js';
import { AuditInputError } from '../entry/errors.js';
import { readTime } from '../entry/instant.js';

/** An entry, or its id as text. */
export type EntryReference = string | { id: string };

/**
 * A point in a record's life: a time (a date alone is the end of that day, in UTC), just after an
 * entry, or just before one.
 */
export type AuditPoint = Date | number | EntryReference | { before: EntryReference };

export type Point = { time: number } | { entryId: string; before: boolean };

/** In milliseconds this is 1973. A smaller number is more likely meant as an entry's id. */
const EARLIEST_NUMBER = 1e11;

function idOf(entry: unknown): string | undefined {
  const id = isRecord(entry) ? entry.id : entry;
  return typeof id === 'string' && /^\d{1,18}$/.test(id) ? BigInt(id).toString() : undefined;
}

/** With no point, the newest entry counts whatever its time. */
export function readPoint(at: unknown): Point {
  if (at === undefined) return { time: Infinity };
  if (typeof at === 'number' && Number.isFinite(at) && at >= EARLIEST_NUMBER) return { time: at };
  const span = readTime(at);
  if (span) return { time: span.end - 1 };
  const before = isRecord(at) && 'before' in at;
  const entryId = idOf(before ? at.before : at);
  if (entryId !== undefined) return { entryId, before };
  throw new AuditInputError(
    "The point must be a valid Date, ISO 8601 text, an entry, an entry's id as a string, or { before: entry }.",
  );
}
