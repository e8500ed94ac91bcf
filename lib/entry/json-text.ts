import { parseExactJson } from './exact-json.js';
import { jsonForm, memberOf, sortMembers, stringJson, type Member } from './json-form.js';
import { wellFormed } from './text.js';

/** JSON that is kept as text until its value is needed. One that is too large to store is only ever hashed. */
export class JsonText {
  constructor(
    readonly text: string,
    private readonly parse: (text: string) => unknown,
  ) {}

  toJSON(): unknown {
    return this.parse(this.text);
  }

  /** Quick, and false where it takes more to tell. Neither order nor space changes the sum of letters and digits. */
  surelyDiffers({ text: other }: JsonText): boolean {
    const { text } = this;
    const shorter = Math.min(text.length, other.length);
    let [start, end] = [0, 0];
    while (start < shorter && text.charCodeAt(start) === other.charCodeAt(start)) start++;
    while (
      start + end < shorter &&
      text.charCodeAt(text.length - 1 - end) === other.charCodeAt(other.length - 1 - end)
    )
      end++;
    const parts = [text, other].map((each) =>
      each.slice(Math.max(0, start - SHORT), each.length - end + SHORT),
    );
    // Escapes and exponents spell one value with other characters.
    if (parts.some((part) => /\\|\de[+-]?\d+[\s,\]}]/i.test(part))) return false;
    return weight(parts[0]!) !== weight(parts[1]!);
  }
}

/** Zeros do not count, since a number may end in any number of them. */
function weight(text: string): number {
  let sum = 0;
  for (let at = 0; at < text.length; at++) if (text.charCodeAt(at) > ZERO) sum += text.charCodeAt(at);
  return sum;
}

/** Replaces each member that is still text by its value. */
export function parseTexts(values: Record<string, unknown> | null): void {
  for (const key in values) {
    const member = memberOf(values, key);
    if (member instanceof JsonText) values[key] = member.toJSON();
  }
}

interface Rewriting {
  /** The text that stands for the member with this key, if it is hidden. Only short strings among `members` are given. */
  mask: (key: string, members: readonly Member[]) => string | undefined;
  depth: number;
  write: (piece: string) => void;
}

const QUOTE = 34;
const ZERO = 48;
const BACKSLASH = 92;
const SHORT = 256;
const PLAIN_STRING = /"[ !#-[\]-\ud7ff]*"/y;
/** Scalars that are canonical as they stand. */
const PLAIN_WORD = /(?:true|false|null|0|-?[1-9](?:\d{0,14}|\d{0,8}\.\d{0,5}[1-9]))(?![\w.])/y;
const NUMBER = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:e[+-]?\d{1,2})?(?!\d)/iy;

/**
 * Writes the canonical form of JSON, piece by piece, without making its value. False, with some of it written,
 * for what only a parser can settle: broken JSON, a key given twice, or more than `depth` levels.
 */
export function rewriteJson(text: string, rewriting: Rewriting): boolean {
  try {
    const reader = new Reader(text, rewriting);
    return reader.afterSpace(reader.value(reader.afterSpace(0), 0)) === text.length;
  } catch (error) {
    if (error instanceof SyntaxError) return false;
    throw error;
  }
}

/** Each method takes the place where something starts, and returns where it ends. */
class Reader {
  constructor(
    private readonly text: string,
    private readonly rewriting: Rewriting,
  ) {}

  afterSpace(at: number): number {
    for (let code; (code = this.text.charCodeAt(at)) === 32 || code === 10 || code === 13 || code === 9;)
      at++;
    return at;
  }

  value(at: number, depth: number): number {
    const { text, rewriting } = this;
    const first = text[at];
    if (first === '[' || first === '{') {
      if (depth >= rewriting.depth) throw new SyntaxError('Too deep');
      return first === '[' ? this.array(at, depth + 1) : this.object(at, depth + 1);
    }
    const plainEnd = this.endOf(first === '"' ? PLAIN_STRING : PLAIN_WORD, at);
    const end = plainEnd || (first === '"' ? this.string(at) : this.endOf(NUMBER, at));
    const token = text.slice(at, end);
    rewriting.write(plainEnd ? token : (jsonForm(parseExactJson(token)) as string));
    return end;
  }

  private array(start: number, depth: number): number {
    const { write } = this.rewriting;
    let at = this.afterSpace(start + 1);
    write('[');
    for (let isFirst = true; this.text[at] !== ']'; isFirst = false) {
      if (!isFirst) {
        at = this.after(',', at);
        write(',');
      }
      at = this.afterSpace(this.value(at, depth));
    }
    write(']');
    return at + 1;
  }

  private object(start: number, depth: number): number {
    const { text } = this;
    const { write, mask } = this.rewriting;
    const members: [key: string, value: unknown, from: number, to: number][] = [];
    let at = this.afterSpace(start + 1);
    while (text[at] !== '}') {
      if (members.length) at = this.after(',', at);
      const keyEnd = this.string(at);
      const from = this.after(':', this.afterSpace(keyEnd));
      const to = this.passOver(from);
      const value = text[from] === '"' && to - from < SHORT ? this.stringValue(from, to) : null;
      members.push([this.stringValue(at, keyEnd), value, from, to]);
      at = this.afterSpace(to);
    }
    sortMembers(members);
    write('{');
    for (let index = 0; index < members.length; index++) {
      const { 0: key, 2: from, 3: to } = members[index]!;
      if (index && key === members[index - 1]![0]) throw new SyntaxError('A key is given twice');
      write(`${index ? ',' : ''}${stringJson(key)}:`);
      const hidden = mask(key, members as readonly unknown[] as Member[]);
      if (hidden !== undefined) write(hidden);
      else if (this.value(from, depth) !== to) throw new SyntaxError('No value');
    }
    write('}');
    return at + 1;
  }

  /** Finds the end of a value, and checks no more than it must for that. */
  private passOver(start: number): number {
    const { text } = this;
    let depth = 0;
    for (let at = start; at < text.length; at++) {
      const code = text.charCodeAt(at);
      // A bracket and its brace differ by 32.
      const brace = code | 32;
      if (code === QUOTE) at = this.string(at) - 1;
      else if (brace === 123) depth++;
      else if (!depth && (brace === 125 || code === 44 || code <= 32)) return at;
      else if (brace === 125) depth--;
    }
    throw new SyntaxError('No end');
  }

  private string(start: number): number {
    const { text } = this;
    if (text.charCodeAt(start) !== QUOTE) throw new SyntaxError('No string');
    for (let at = start + 1; at < text.length; at++) {
      const code = text.charCodeAt(at);
      if (code === QUOTE) return at + 1;
      if (code === BACKSLASH) at++;
    }
    throw new SyntaxError('No end');
  }

  private stringValue(from: number, to: number): string {
    if (this.endOf(PLAIN_STRING, from)) return this.text.slice(from + 1, to - 1);
    return wellFormed(JSON.parse(this.text.slice(from, to)) as string);
  }

  private after(mark: string, at: number): number {
    if (this.text[at] !== mark) throw new SyntaxError(`No ${mark}`);
    return this.afterSpace(at + 1);
  }

  /** 0 if the pattern does not match there. */
  private endOf(pattern: RegExp, at: number): number {
    pattern.lastIndex = at;
    return pattern.test(this.text) ? pattern.lastIndex : 0;
  }
}
