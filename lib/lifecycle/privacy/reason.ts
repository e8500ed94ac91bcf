import { ERASED, type ErasablePart } from '../../entry/audit-entry.js';
import { parseValues, type EntryRow } from '../../entry/entry-row.js';

/** Shorter values would match ordinary words and ticket numbers by chance. */
const SHORTEST = { string: 3, number: 5 };
const WORD = /[\p{L}\p{N}]/u;
/** Scripts that put no space between words. */
const UNSPACED = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Hangul}\p{sc=Thai}]/u;

/** Lower case, letter by letter, so that positions stay those of the original. */
function fold(text: string): string {
  return text.replace(/\p{Lu}/gu, (letter) =>
    letter.toLowerCase().length === letter.length ? letter.toLowerCase() : letter,
  );
}

function joins(left = '', right = ''): boolean {
  return WORD.test(left) && WORD.test(right) && !UNSPACED.test(left + right);
}

/** The reason for an erasure is kept for ever, so whatever it quotes of the erased values is taken out. */
export class Reason {
  private readonly folded: string;
  private readonly hidden = new Set<number>();

  constructor(private readonly given: string) {
    this.folded = fold(given);
  }

  get text(): string {
    const { given, hidden } = this;
    return given.replace(/[^]/g, (unit, at: number) =>
      !hidden.has(at) ? unit : hidden.has(at - 1) ? '' : ERASED,
    );
  }

  hideParts(row: EntryRow, parts: readonly ErasablePart[]): void {
    if (parts.includes('actor')) this.hide([row.ipAddress, row.userAgent]);
    if (parts.includes('personal')) this.hide(parseValues(row.personalValues));
    if (parts.includes('values')) {
      this.hide([row.description, row.path, ...[row.oldValues, row.newValues, row.meta].map(parseValues)]);
    }
    this.hide(parseValues(row.context));
  }

  hide(value: unknown): void {
    if (typeof value === 'string') this.hideText(value, UNSPACED.test(value) ? 2 : SHORTEST.string);
    else if (typeof value === 'number') this.hideText(String(value), SHORTEST.number);
    else if (typeof value === 'object' && value && !ArrayBuffer.isView(value)) {
      for (const item of Object.values(value)) this.hide(item);
    }
  }

  private hideText(value: string, shortest: number): void {
    const { folded } = this;
    if (value.length < shortest || value.length > folded.length) return;
    const wanted = fold(value);
    for (let at = folded.indexOf(wanted); at >= 0; at = folded.indexOf(wanted, at + 1)) {
      const end = at + wanted.length;
      if (joins(folded[at - 1], folded[at]) || joins(folded[end - 1], folded[end])) continue;
      for (let unit = at; unit < end; unit++) this.hidden.add(unit);
    }
  }
}
