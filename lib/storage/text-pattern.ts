import { addTo } from '../entry/grouping.js';

/** For each place in a text, the characters that may stand there. */
export interface TextPattern {
  places: readonly (readonly string[])[];
  atStart: boolean;
  atEnd: boolean;
}

export type LetterCase = 'lower' | 'upper';

/** Far above any search, and within what each database accepts as a pattern. */
export const PATTERN_LENGTH = 500;

/** No character above this has another case. */
const LAST_CASED = 0x1ffff;

/** A character whose other case is several characters, as that of ß is, stays as it is. */
function convert(char: string, to: LetterCase): string {
  const other = to === 'lower' ? char.toLowerCase() : char.toUpperCase();
  return [...other].length === 1 ? other : char;
}

export function inCase(text: string, to: LetterCase): string {
  return Array.from(text, (char) => convert(char, to)).join('');
}

const sources: Partial<Record<LetterCase, Map<string, string[]>>> = {};

/** The characters that turn into this one. */
function sourcesOf(char: string, to: LetterCase): string[] {
  if (!sources[to]) {
    const table = (sources[to] = new Map<string, string[]>());
    for (let code = 0; code <= LAST_CASED; code++) {
      const from = String.fromCodePoint(code);
      const result = convert(from, to);
      if (result !== from) addTo(table, result, from);
    }
  }
  return [...(convert(char, to) === char ? [char] : []), ...(sources[to].get(char) ?? [])];
}

/**
 * The places of the texts that give this one in that case. The databases' own LOWER() differ beyond
 * ASCII, so the cases are spelled out for them.
 */
export function placesBefore(text: string, to: LetterCase): string[][] {
  return Array.from(text, (char) => sourcesOf(char, to));
}

export function placesInAnyCase(text: string): string[][] {
  return Array.from(text, (char) => {
    const upper = convert(char, 'upper');
    return [...new Set([char, ...sourcesOf(upper, 'upper'), ...sourcesOf(convert(upper, 'lower'), 'lower')])];
  });
}

/** `escape` writes a code point that is given in hex, and `end` matches the end of the text. */
export function asRegex(pattern: TextPattern, escape: (hex: string) => string, end: string): string {
  const one = (char: string): string => escape(char.codePointAt(0)!.toString(16));
  const body = pattern.places.map((chars) => `[${chars.map(one).join('')}]`).join('');
  // MySQL refuses an empty pattern.
  return `${pattern.atStart ? '\\A' : ''}${body}${pattern.atEnd ? end : ''}` || '\\A';
}
