import { types } from 'node:util';
import { sha256 } from './sha256.js';
import { wellFormed } from './text.js';

export type Member = readonly [key: string, value: unknown];

/** One level of a value as JSON: its text, its items, or its members in key order. */
export type JsonForm = string | { items: readonly unknown[] } | { members: readonly Member[] };

const UNREADABLE = '[Unreadable]';

const NEEDS_CARE = /[^ !#-[\]-\ud7ff]/;

/** Most strings have nothing to escape, and a test is quicker than `JSON.stringify`. */
export function stringJson(text: string): string {
  return NEEDS_CARE.test(text) ? JSON.stringify(wellFormed(text)) : `"${text}"`;
}

/** Gives any JavaScript value a JSON form. `canonicalJson()` lists the forms. */
export function jsonForm(value: unknown): JsonForm {
  switch (typeof value) {
    case 'string':
      return stringJson(value);
    case 'number':
      return Number.isFinite(value) ? String(value) : `"${value}"`;
    case 'bigint':
      return `"${value}"`;
    case 'boolean':
      return String(value);
    case 'object':
      return value === null ? 'null' : objectForm(value, true);
    default:
      return 'null';
  }
}

function objectForm(value: object, askToJson: boolean): JsonForm {
  if (Array.isArray(value)) return { items: value };
  if (ArrayBuffer.isView(value)) return binaryForm(value.buffer, value.byteOffset, value.byteLength);
  const { toJSON } = value as { toJSON?: unknown };
  if (Object.getPrototypeOf(value) !== Object.prototype) {
    if (types.isDate(value)) return JSON.stringify(value.toJSON() ?? 'Invalid Date');
    if (types.isAnyArrayBuffer(value)) return binaryForm(value, 0, value.byteLength);
    if (types.isSet(value)) return { items: [...value] };
    if (types.isMap(value)) {
      const pairs = [...value];
      return pairs.every(([key]) => typeof key === 'string') ? sorted(pairs as Member[]) : { items: pairs };
    }
    if (types.isRegExp(value)) return jsonForm(String(value));
    if (types.isBoxedPrimitive(value)) return jsonForm(value.valueOf());
    // Before toJSON, because the errors of HTTP clients serialise their request, credentials included.
    if (types.isNativeError(value) || value instanceof Error) {
      return sorted(Object.entries({ name: value.name, message: value.message }));
    }
  }
  if (!askToJson || typeof toJSON !== 'function') return { members: membersOf(value) };
  let replacement: unknown = UNREADABLE;
  try {
    replacement = toJSON.call(value);
  } catch {
    // The mark stands for it.
  }
  return typeof replacement === 'object' && replacement
    ? objectForm(replacement, false)
    : jsonForm(replacement);
}

function binaryForm(buffer: ArrayBufferLike, offset: number, size: number): string {
  return `{"sha256":"${sha256(new Uint8Array(buffer, offset, size))}","size":${size}}`;
}

/** An object's own members in the order of RFC 8785, without those that JSON has no place for. */
export function membersOf(value: object): readonly Member[] {
  const members: Member[] = [];
  for (const key of Object.keys(value)) addMember(members, key, memberOf(value, key));
  return sortMembers(members);
}

type Keyed = readonly [key: string, ...unknown[]];

/** For so few members, setting up `sort()` takes longer than the sorting. */
const FEW = 12;

export function sortMembers<T extends Keyed>(members: T[]): T[] {
  if (members.length > FEW) return members.sort(byKey);
  for (let end = 1; end < members.length; end++) {
    const member = members[end]!;
    let at = end;
    for (; at > 0 && member[0] < members[at - 1]![0]; at--) members[at] = members[at - 1]!;
    members[at] = member;
  }
  return members;
}

function sorted(all: readonly Member[]): { members: Member[] } {
  const members: Member[] = [];
  for (const [key, value] of all) addMember(members, key, value);
  return { members: sortMembers(members) };
}

function addMember(members: Member[], key: string, value: unknown): void {
  if (value !== undefined && typeof value !== 'function' && typeof value !== 'symbol')
    members.push([wellFormed(key), value]);
}

/** Comparing strings with < orders them by UTF-16 code unit, as the RFC asks. */
function byKey(a: Keyed, b: Keyed): number {
  return a[0] < b[0] ? -1 : 1;
}

export function memberOf(owner: object, key: string): unknown {
  try {
    return (owner as Record<string, unknown>)[key];
  } catch {
    return UNREADABLE;
  }
}
