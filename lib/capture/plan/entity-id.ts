import { isRecord } from '../../entry/checks.js';
import type { Column } from './column.js';

/** These types keep no order of members, and give them back shortest key first. */
const UNORDERED = ['jsonb', 'hstore'];

function inStoredOrder(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(inStoredOrder);
  if (!isRecord(value)) return value;
  const members = Object.keys(value).map((key) => ({ key, bytes: Buffer.from(key) }));
  members.sort((a, b) => a.bytes.length - b.bytes.length || a.bytes.compare(b.bytes));
  return Object.fromEntries(members.map(({ key }) => [key, inStoredOrder(value[key])]));
}

function parsed(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** Its items can be told apart with commas between them. */
function isPlainList(items: unknown[]): boolean {
  if (!items.length || items.some((item) => typeof item === 'object')) return false;
  return items.map(String).every((text) => /^[^,[]+$/.test(text));
}

/** A key as an entry's `entityId`. Different keys give different texts. */
export function entityIdText(key: readonly { column: Column }[], given: readonly unknown[]): string {
  const parts = given.map((part, at) =>
    typeof part === 'object' && UNORDERED.includes(key[at]!.column.shape.type) ? inStoredOrder(part) : part,
  );
  if (parts.length > 1) return JSON.stringify(parts);
  const [part] = parts;
  const { kind, shape } = key[0]!.column;
  if (kind === 'json')
    return typeof part === 'string' && parsed(part) === undefined ? part : JSON.stringify(part);
  return shape.isArray && Array.isArray(part) && !isPlainList(part) ? JSON.stringify(part) : String(part);
}

/** The parts of a key, from an `entityId`; undefined if it is not one of this entity's. */
export function keyParts(
  { keyFields }: { keyFields: readonly { column: Column }[] },
  entityId: string,
): unknown[] | undefined {
  if (keyFields.length > 1) {
    const parts = parsed(entityId);
    return Array.isArray(parts) && parts.length === keyFields.length ? parts : undefined;
  }
  const { column } = keyFields[0]!;
  if (!column.shape.isArray) return [column.kind === 'binary' ? entityId : column.decode(entityId)];
  if (!entityId.startsWith('[')) return [column.decode(JSON.stringify(entityId.split(',')))];
  const items = parsed(entityId);
  return items === undefined ? undefined : [items];
}
