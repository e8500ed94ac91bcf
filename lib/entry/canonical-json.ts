import { createHash } from 'node:crypto';
import { REDACTED } from './audit-entry.js';
import { jsonForm, type Member } from './json-form.js';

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
    return `${JSON.stringify(key)}:${rules.isSecret(key, members) ? MASK : write(member)}`;
  }

  const json = write(value);
  return room < 0 ? omitted(value, 'size', rules) : json;
}

/** The marked digest that is stored in place of a value past a limit. */
export function omitted(value: unknown, reason: 'size' | 'depth', rules: JsonRules): string {
  const { sha256, size } = fingerprint(value, rules);
  return `{"$omitted":"${reason}","sha256":"${sha256}","size":${size}}`;
}

/** Hash and byte count of a value's canonical JSON, at any depth: it keeps its own stack. */
export function fingerprint(value: unknown, rules: JsonRules = NO_RULES): { sha256: string; size: number } {
  const hash = createHash('sha256');
  const seen = new Set<unknown>();
  const todo: (string | { value: unknown })[] = [{ value }];
  let size = 0;
  for (let next = todo.pop(); next !== undefined; next = todo.pop()) {
    const item = typeof next === 'string' ? undefined : next.value;
    const form = typeof next === 'string' ? next : seen.has(item) ? CIRCULAR : jsonForm(item);
    if (typeof form === 'string') {
      hash.update(form);
      size += Buffer.byteLength(form);
      continue;
    }
    seen.add(item);
    if ('items' in form) {
      todo.push(']');
      for (let i = form.items.length - 1; i >= 0; i--) todo.push({ value: form.items[i] }, i ? ',' : '');
      todo.push('[');
    } else {
      todo.push('}');
      for (let i = form.members.length - 1; i >= 0; i--) {
        const [key, member] = form.members[i]!;
        todo.push(
          rules.isSecret(key, form.members) ? MASK : { value: member },
          `${i ? ',' : ''}${JSON.stringify(key)}:`,
        );
      }
      todo.push('{');
    }
  }
  return { sha256: hash.digest('hex'), size };
}
