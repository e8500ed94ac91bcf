import { createHash } from 'node:crypto';
import { REDACTED } from './audit-entry.js';
import { jsonForm, stringJson, type JsonForm, type Member } from './json-form.js';
import { JsonText, rewriteJson } from './json-text.js';

export interface JsonRules {
  /** Whether the value under this key is masked. `members` are those of its object. */
  isSecret: (key: string, members: readonly Member[]) => boolean;
  /** Objects and arrays nested deeper than this are replaced by their digest. */
  depth: number;
  /** A value with more characters than this is replaced by its digest. */
  length: number;
}

const NO_RULES: JsonRules = { isSecret: () => false, depth: 1000, length: Infinity };
const CIRCULAR = '"[Circular]"';
const MASK = JSON.stringify(REDACTED);

/**
 * RFC 8785 canonical JSON of any value. Never throws.
 *
 * Values that JSON lacks are stored as follows:
 *
 * - `BigInt`, `NaN`, `Infinity`, `RegExp`: a string.
 * - `Date`: ISO 8601, or `"Invalid Date"`.
 * - `Set`: an array.
 * - `Map`: an object, or an array of pairs if a key is no string.
 * - `Error`: `{ name, message }`.
 * - `Buffer` and other binary data: `{ size, sha256 }`.
 * - An object with `toJSON()`: its result.
 * - A reference to an enclosing object: `"[Circular]"`.
 * - A getter that throws: `"[Unreadable]"`.
 * - `undefined`, a function, a symbol: left out; `null` in an array.
 * - Half of a surrogate pair: U+FFFD.
 */
export function canonicalJson(value: unknown, rules: JsonRules = NO_RULES): string {
  if (value instanceof JsonText) {
    const digest = value.text.length > rules.length ? textFingerprint(value, rules) : undefined;
    return digest && digest.size > rules.length
      ? marker('size', digest)
      : canonicalJson(value.toJSON(), rules);
  }
  if (typeof value === 'object' && value !== null) return objectJson(value, rules);
  const json = jsonForm(value) as string;
  return json.length > rules.length ? omitted(value, 'size', rules) : json;
}

function objectJson(value: object, rules: JsonRules): string {
  const ancestors: unknown[] = [];
  let room = rules.length;

  function write(item: unknown): string {
    // Stopping here keeps a graph with many shared references from taking exponential time.
    if (room < 0) return '';
    const form = jsonForm(item);
    if (typeof form === 'string') {
      room -= form.length;
      return form;
    }
    room -= 2;
    if (ancestors.includes(item)) return CIRCULAR;
    if (ancestors.length >= rules.depth) return omitted(item, 'depth', rules);
    ancestors.push(item);
    const json =
      'items' in form
        ? `[${Array.from(form.items, write).join(',')}]`
        : `{${form.members.map(([key, member]) => writeMember(key, member, form.members)).join(',')}}`;
    ancestors.pop();
    return json;
  }

  function writeMember(key: string, member: unknown, members: readonly Member[]): string {
    room -= key.length;
    return `${stringJson(key)}:${rules.isSecret(key, members) ? MASK : write(member)}`;
  }

  const json = write(value);
  return room < 0 ? omitted(value, 'size', rules) : json;
}

/** The marked digest that is stored in place of a value past a limit. */
export function omitted(value: unknown, reason: 'size' | 'depth', rules: JsonRules): string {
  return marker(reason, fingerprint(value, rules));
}

function marker(reason: 'size' | 'depth', { sha256, size }: Fingerprint): string {
  return `{"$omitted":"${reason}","sha256":"${sha256}","size":${size}}`;
}

interface Fingerprint {
  sha256: string;
  size: number;
}

/** A call of the hash costs more than the token that it would take, so tokens are gathered. */
const HASHED_AT_ONCE = 16_384;

function hasher(): { write: (piece: string) => void; end: () => Fingerprint } {
  const hash = createHash('sha256');
  let text = '';
  let size = 0;
  const flush = (): void => {
    const bytes = Buffer.from(text);
    hash.update(bytes);
    size += bytes.length;
    text = '';
  };
  return {
    write(piece) {
      if ((text += piece).length > HASHED_AT_ONCE) flush();
    },
    end() {
      flush();
      return { sha256: hash.digest('hex'), size };
    },
  };
}

/** Undefined if the text has to be parsed after all. */
function textFingerprint({ text }: JsonText, { isSecret, depth }: JsonRules): Fingerprint | undefined {
  const { write, end } = hasher();
  const mask = (key: string, members: readonly Member[]): string | undefined =>
    isSecret(key, members) ? MASK : undefined;
  return rewriteJson(text, { mask, depth: Math.min(depth, DEEPEST_TEXT), write }) ? end() : undefined;
}

/** Text is passed over once for each level. */
const DEEPEST_TEXT = 64;

/** Hash and byte count of a value's canonical JSON, at any depth: it keeps its own stack. */
export function fingerprint(value: unknown, rules: JsonRules = NO_RULES): Fingerprint {
  if (value instanceof JsonText) return textFingerprint(value, rules) ?? fingerprint(value.toJSON(), rules);
  const { write, end } = hasher();
  const seen = new Set<unknown>();
  const open: { form: Exclude<JsonForm, string>; next: number }[] = [];
  const enter = (item: unknown): void => {
    const form = typeof item === 'object' && seen.has(item) ? CIRCULAR : jsonForm(item);
    if (typeof form === 'string') write(form);
    else {
      seen.add(item);
      open.push({ form, next: 0 });
      write('items' in form ? '[' : '{');
    }
  };

  enter(value);
  while (open.length) {
    const level = open[open.length - 1]!;
    const { form } = level;
    const at = level.next++;
    if (at >= ('items' in form ? form.items : form.members).length) {
      write('items' in form ? ']' : '}');
      open.pop();
      continue;
    }
    if (at) write(',');
    if ('items' in form) enter(form.items[at]);
    else {
      const [key, member] = form.members[at]!;
      write(`${stringJson(key)}:`);
      if (rules.isSecret(key, form.members)) write(MASK);
      else enter(member);
    }
  }
  return end();
}
