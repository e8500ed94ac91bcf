import { types } from 'node:util';
import { memberOf } from '../../entry/json-form.js';

/** An empty copy of a container, or the value itself if it cannot be rebuilt from its members. */
function shell(value: object): object {
  if (Array.isArray(value)) return [];
  if (types.isMap(value)) return new Map();
  if (types.isSet(value)) return new Set();
  if (types.isDate(value)) return new Date(value.getTime());
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  const isOpaque =
    typeof (value as { toJSON?: unknown }).toJSON === 'function' ||
    Object.prototype.toString.call(value) !== '[object Object]' ||
    value instanceof Error;
  return isOpaque ? value : {};
}

/**
 * A copy that the user's code may change without touching the application's objects, and that is
 * stored as the original would be. `structuredClone` would refuse functions and ignore `toJSON`.
 */
export function deepCopy<T>(original: T): T {
  const copies = new Map<object, object>();
  const copyOf = (value: unknown): unknown => {
    if (typeof value !== 'object' || value === null) return value;
    if (!copies.has(value)) copies.set(value, shell(value));
    return copies.get(value);
  };
  const root = copyOf(original) as T;
  // A Map also visits what is added on the way, so no depth overflows the stack.
  for (const [source, copy] of copies) {
    if (copy === source || ArrayBuffer.isView(copy)) continue;
    if (types.isMap(source)) {
      for (const [key, item] of source) (copy as Map<unknown, unknown>).set(key, copyOf(item));
    } else if (types.isSet(source)) {
      for (const item of source) (copy as Set<unknown>).add(copyOf(item));
    } else if (Array.isArray(source)) {
      (copy as unknown[]).length = source.length;
      source.forEach((item, index) => ((copy as unknown[])[index] = copyOf(item)));
    } else {
      for (const key of Object.keys(source)) {
        const value = copyOf(memberOf(source, key));
        // Assigning to "__proto__" would set the prototype instead.
        Object.defineProperty(copy, key, { value, enumerable: true, writable: true, configurable: true });
      }
    }
  }
  return root;
}
