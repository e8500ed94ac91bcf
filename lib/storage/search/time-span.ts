import { DAY_MS, type TimeSpan } from '../../entry/instant.js';
import type { ComparisonOperator } from '../../odata/syntax/tree.js';
import type { TextDialect } from '../sql-functions.js';
import { raw, sql, type Sql } from '../sql.js';
import { combine } from '../tables/conditions.js';

/** The years that every database takes. */
const EARLIEST = Date.UTC(1000, 0);
const LATEST = Date.UTC(10_000, 0);

/** Compares a time with one bound, given as ISO 8601. */
export type TimeTest = (operator: '>=' | '<', iso: string) => Sql;

export function createdAtTest(dialect: TextDialect): TimeTest {
  return (operator, iso) => sql`e.created_at ${raw(operator)} ${dialect.time(iso)}`;
}

export function compareTime(
  test: TimeTest,
  operator: Exclude<ComparisonOperator, 'ne'>,
  span: TimeSpan,
): Sql {
  const bound = (sign: '>=' | '<', ms: number): Sql => {
    if (ms >= EARLIEST && ms < LATEST) return test(sign, new Date(ms).toISOString());
    return raw(ms < EARLIEST === (sign === '>=') ? '1 = 1' : '1 = 0');
  };
  if (operator === 'eq') return combine('AND', [bound('>=', span.start), bound('<', span.end)]);
  if (operator === 'gt' || operator === 'ge') return bound('>=', operator === 'gt' ? span.end : span.start);
  return bound('<', operator === 'lt' ? span.start : span.end);
}

/** The span of an OData date or instant. One that falls between two milliseconds holds none. */
export function spanOf(text: string): TimeSpan {
  const [, year, rest] = /^(-?\d+)(-.*)$/.exec(text.toUpperCase())!;
  if (year!.length !== 4) {
    const far = year!.startsWith('-') ? -Infinity : Infinity;
    return { start: far, end: far };
  }
  // JavaScript has no leap seconds.
  const ms = Date.parse(year! + rest!.replace(/(T\d\d:\d\d):60/, '$1:59').replace(/(\.\d{3})\d+/, '$1'));
  if (!rest!.includes('T')) return { start: ms, end: ms + DAY_MS };
  return { start: /\.\d{3}0*[1-9]/.test(rest!) ? ms + 1 : ms, end: ms + 1 };
}

/** The length of an OData duration, to the nearest millisecond. */
export function durationMs(text: string): number {
  const part = (unit: string): number => Number(new RegExp(`([\\d.]+)${unit}`, 'i').exec(text)?.[1] ?? 0);
  const seconds = ((part('D') * 24 + part('H')) * 60 + part('M')) * 60 + part('S');
  return Math.round(seconds * 1000) * (text.startsWith('-') ? -1 : 1);
}
