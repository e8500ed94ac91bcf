import { createHash } from 'node:crypto';
import { REDACTED } from './audit-entry.js';
import { jsonForm, stringJson, type JsonForm, type Member } from './json-form.js';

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

/** RFC 8785 canonical JSON of any value. Never throws. */
export function canonicalJson(value: unknown, rules: JsonRules = NO_RULES): string {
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
  const { sha256, size } = fingerprint(value, rules);
  return `{"$omitted":"${reason}","sha256":"${sha256}","size":${size}}`;
}

/** A call of the hash costs more than the token that it would take, so tokens are gathered. */
const HASHED_AT_ONCE = 16_384;

/** Hash and byte count of a value's canonical JSON, at any depth: it keeps its own stack. */
export function fingerprint(value: unknown, rules: JsonRules = NO_RULES): { sha256: string; size: number } {
  const hash = createHash('sha256');
  const seen = new Set<unknown>();
  const open: { form: Exclude<JsonForm, string>; next: number }[] = [];
  let text = '';
  let size = 0;
  const flush = (): void => {
    const bytes = Buffer.from(text);
    hash.update(bytes);
    size += bytes.length;
    text = '';
  };
  const enter = (item: unknown): void => {
    const form = typeof item === 'object' && seen.has(item) ? CIRCULAR : jsonForm(item);
    if (typeof form === 'string') text += form;
    else {
      seen.add(item);
      open.push({ form, next: 0 });
      text += 'items' in form ? '[' : '{';
    }
  };

  enter(value);
  while (open.length) {
    const level = open[open.length - 1]!;
    const { form } = level;
    const at = level.next++;
    if (at >= ('items' in form ? form.items : form.members).length) {
      text += 'items' in form ? ']' : '}';
      open.pop();
      continue;
    }
    if (text.length > HASHED_AT_ONCE) flush();
    if (at) text += ',';
    if ('items' in form) enter(form.items[at]);
    else {
      const [key, member] = form.members[at]!;
      text += `${stringJson(key)}:`;
      if (rules.isSecret(key, form.members)) text += MASK;
      else enter(member);
    }
  }
  flush();
  return { sha256: hash.digest('hex'), size };
}
