import type { Fail } from './syntax-error.js';
import type { LiteralNode, TextLiteralType } from './tree.js';
import { NAME, NAME_PART } from './vocabulary.js';
import { excerpt } from './wording.js';

export interface ScannedLiteral {
  readonly node: LiteralNode;
  readonly end: number;
}

const DATE = String.raw`-?(?:0\d{3}|[1-9]\d{3,})-\d\d-\d\d`;
const TIME = String.raw`\d\d:\d\d(?::\d\d(?:\.\d{1,12})?)?`;
/** Stops `10M` or `2024-01-01T10` from being read as a shorter literal and some leftovers. */
const BOUNDARY = String.raw`(?!${NAME_PART}|[.:+'\-])`;
const bare = (pattern: string): RegExp => new RegExp(`(?:${pattern})${BOUNDARY}`, 'uy');

const BARE_LITERALS: readonly (readonly [TextLiteralType, RegExp])[] = [
  ['guid', bare(String.raw`[\da-fA-F]{8}(?:-[\da-fA-F]{4}){3}-[\da-fA-F]{12}`)],
  ['dateTimeOffset', bare(String.raw`${DATE}[Tt]${TIME}(?:[Zz]|[+\-]\d\d:\d\d)`)],
  ['date', bare(DATE)],
  ['timeOfDay', bare(TIME)],
  ['integer', bare(String.raw`[+\-]?\d+`)],
  ['decimal', bare(String.raw`[+\-]?\d+\.\d+`)],
  ['double', bare(String.raw`[+\-]?\d+(?:\.\d+)?[eE][+\-]?\d+|-?INF|NaN`)],
];
const BOOLEAN = bare('[tT][rR][uU][eE]|[fF][aA][lL][sS][eE]');
const NULL = bare('null');
const PREFIX = new RegExp(`${NAME}(?=')`, 'uy');
const NUMBER_LIKE = /[+-]?\d[^\s(),]*/y;

const GEO = { form: /^SRID=\d{1,5};[a-z]+\(.*\)$/i, example: 'SRID=4326;Point(8.5 47.4)' };
const QUOTED_LITERALS = {
  duration: {
    form: /^[+-]?P(?!$)(?:\d+D)?(?:T(?!$)(?:\d+H)?(?:\d+M)?(?:\d+(?:\.\d+)?S)?)?$/i,
    example: 'P1DT2H30M',
  },
  binary: { form: /^(?:[\w-]{4})*(?:[\w-]{2}(?:==)?|[\w-]{3}=?)?$/, example: 'T0RhdGE' },
  geography: GEO,
  geometry: GEO,
};

export function isQuotedType(type: string): type is keyof typeof QUOTED_LITERALS {
  return Object.hasOwn(QUOTED_LITERALS, type);
}

export function matchAt(pattern: RegExp, text: string, position: number): string | undefined {
  pattern.lastIndex = position;
  return pattern.exec(text)?.[0];
}

/** Reads the literal that starts at `position`, if one does. */
export function scanLiteral(text: string, position: number, fail: Fail): ScannedLiteral | undefined {
  const base = { kind: 'literal', position } as const;
  if (text[position] === "'") {
    const { value, end } = scanQuoted(text, position, fail);
    return { node: { ...base, type: 'string', value }, end };
  }
  for (const [type, pattern] of BARE_LITERALS) {
    const value = matchAt(pattern, text, position);
    if (value === undefined) continue;
    if (type === 'date' || type === 'dateTimeOffset' || type === 'timeOfDay') {
      checkCalendar(value, position, fail);
    }
    return { node: { ...base, type, value }, end: position + value.length };
  }
  const boolean = matchAt(BOOLEAN, text, position);
  if (boolean) {
    const value = boolean.toLowerCase() === 'true';
    return { node: { ...base, type: 'boolean', value }, end: position + boolean.length };
  }
  if (matchAt(NULL, text, position)) {
    return { node: { ...base, type: 'null', value: null }, end: position + 'null'.length };
  }
  const prefix = matchAt(PREFIX, text, position);
  if (prefix) return scanPrefixed(text, position, prefix, fail);
  const malformed = matchAt(NUMBER_LIKE, text, position);
  return malformed === undefined ? undefined : fail(position, explainMalformed(malformed));
}

function scanQuoted(text: string, start: number, fail: Fail): { value: string; end: number } {
  let close = text.indexOf("'", start + 1);
  while (close !== -1 && text[close + 1] === "'") close = text.indexOf("'", close + 2);
  if (close === -1) {
    fail(start, "This string is never closed. End it with ', and write a quote inside it as ''.");
  }
  return { value: text.slice(start + 1, close).replaceAll("''", "'"), end: close + 1 };
}

function scanPrefixed(text: string, position: number, prefix: string, fail: Fail): ScannedLiteral {
  const type = prefix.toLowerCase();
  if (['datetime', 'datetimeoffset', 'guid', 'time'].includes(type)) {
    fail(position, `${prefix}'...' is not OData v4. Write the value with no prefix and no quotes.`);
  }
  if (!isQuotedType(type) && !prefix.includes('.')) {
    fail(
      position,
      `A quote cannot directly follow ${excerpt(prefix)}. Put a space between them, or, inside a string, write the quote as ''.`,
    );
  }
  const { value, end } = scanQuoted(text, position + prefix.length, fail);
  if (!isQuotedType(type)) {
    return { node: { kind: 'literal', type: 'enum', typeName: prefix, value, position }, end };
  }
  const { form, example } = QUOTED_LITERALS[type];
  if (!form.test(value)) {
    fail(position, `${excerpt(value)} is not a ${type} value. Write it like ${type}'${example}'.`);
  }
  return { node: { kind: 'literal', type, value, position }, end };
}

function checkCalendar(value: string, position: number, fail: Fail): void {
  const date = /^-?(\d+)-(\d\d)-(\d\d)/.exec(value);
  if (date) {
    // Leap years repeat every 400 years, so four digits decide, however long the year is.
    const [year, month, day] = [Number(date[1]!.slice(-4)), Number(date[2]), Number(date[3])];
    const leap = year % 4 === 0 && (year % 100 !== 0 || year % 400 === 0);
    const days = [31, leap ? 29 : 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month - 1] ?? 0;
    if (day < 1 || day > days) {
      fail(position, `The date ${excerpt(date[0])} does not exist. Write dates as YYYY-MM-DD.`);
    }
  }
  for (const [time, hour, minute, second] of value.matchAll(/(\d\d):(\d\d)(?::(\d\d))?/g)) {
    // A leap second ends a minute 59 in nearly every zone.
    const seconds = minute === '59' ? 60 : 59;
    if (Number(hour) > 23 || Number(minute) > 59 || Number(second ?? 0) > seconds) {
      fail(position, `The time ${excerpt(time)} does not exist. Times run from 00:00:00 to 23:59:59.`);
    }
  }
}

function explainMalformed(source: string): string {
  if (new RegExp(`^${DATE}T${TIME}$`, 'i').test(source)) {
    return `${excerpt(source)} has no time zone. Add Z or an offset such as +02:00 (in a URL, + is written %2B).`;
  }
  if (/^[+-]?\d+(?:\.\d+)?[mldf]$/i.test(source)) {
    return `${excerpt(source)} has a type suffix, which OData v4 dropped. Remove the last letter.`;
  }
  return `${excerpt(source)} is not a number, date, time or GUID. Write it like 12.5, 2024-01-31 or 2024-01-31T09:30:00Z, or put text in single quotes.`;
}
