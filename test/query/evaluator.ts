import type { AuditEntry } from 'nestjs-audit-chain';
import type { Expression } from 'nestjs-audit-chain/odata';

// The rules of docs/reference/queries.md and of the doc comments in lib/query/criteria.ts, applied to entries
// in memory. It shares no code with the SQL compiler.

export const withoutNul = (text: string) => text.replaceAll('\0', '\uFFFD');
export const byCodePoint = (a: string, b: string) => Buffer.compare(Buffer.from(a), Buffer.from(b));

export function numberOf(value: unknown): number | null {
  if (typeof value === 'number') return value;
  return typeof value === 'string' && /^-?\d+(\.\d+)?$/.test(value) ? Number(value) : null;
}

export function valueAt(entry: AuditEntry, path: readonly string[]): unknown {
  const isObject = (value: any) => typeof value === 'object' && value !== null && !Array.isArray(value);
  const value = path.reduce((owner: any, key) => (isObject(owner) ? owner[key] : null) ?? null, entry);
  if (path[0] === 'id') return Number(value);
  return typeof value === 'string' ? withoutNul(value) : value;
}

function inCase(text: string, to: 'toLowerCase' | 'toUpperCase'): string {
  return [...text].map((char) => ([...char[to]()].length === 1 ? char[to]() : char)).join('');
}

const isJson = (node: Expression) => node.kind === 'path' && node.segments.length > 1;

/** Negative, zero or positive; null if the two have no order. */
function order(left: Expression, right: Expression, entry: AuditEntry, forEquality: boolean): number | null {
  const [a, b] = [evaluate(left, entry), evaluate(right, entry)];
  if (a === null || b === null) return a === b ? 0 : null;
  const bothJson = isJson(left) && isJson(right);
  if (bothJson && forEquality) return JSON.stringify(a) === JSON.stringify(b) ? 0 : null;
  const [x, y] = [numberOf(a), numberOf(b)];
  const wantsNumbers =
    bothJson || (!isJson(left) && typeof a === 'number') || (!isJson(right) && typeof b === 'number');
  if (wantsNumbers && x !== null && y !== null) return x - y;
  if (typeof a === 'string' && typeof b === 'string') return byCodePoint(a, b);
  if (typeof a === 'boolean' && typeof b === 'boolean') return Number(a) - Number(b);
  return bothJson && JSON.stringify(a) === JSON.stringify(b) ? 0 : null;
}

function call(name: string, args: any[]): unknown {
  const [text, other, count] = args;
  const isTest = ['contains', 'startswith', 'endswith'].includes(name);
  if (typeof text !== 'string' || (name !== 'substring' && args.length > 1 && typeof other !== 'string')) {
    return isTest ? false : null;
  }
  const functions: Record<string, () => unknown> = {
    contains: () => text.includes(other),
    startswith: () => text.startsWith(other),
    endswith: () => text.endsWith(other),
    tolower: () => inCase(text, 'toLowerCase'),
    toupper: () => inCase(text, 'toUpperCase'),
    length: () => [...text].length,
    indexof: () => (text.includes(other) ? [...text.slice(0, text.indexOf(other))].length : -1),
    substring: () => [...text].slice(other, count === undefined ? undefined : other + count).join(''),
    concat: () => text + other,
    trim: () => text.replace(/^\p{White_Space}+|\p{White_Space}+$/gu, ''),
  };
  return functions[name]!();
}

export function evaluate(node: Expression, entry: AuditEntry): unknown {
  const holds = (part: Expression) => evaluate(part, entry) === true;
  switch (node.kind) {
    case 'literal':
      if (node.type === 'string') return withoutNul(node.value);
      return typeof node.value === 'string' ? Number(node.value) : node.value;
    case 'path':
      return valueAt(entry, node.segments);
    case 'logical':
      return node.operator === 'and' ? node.operands.every(holds) : node.operands.some(holds);
    case 'not':
      return !holds(node.operand);
    case 'in':
      return node.values.some((value) => order(node.operand, value, entry, true) === 0);
    case 'comparison': {
      const sign = order(node.left, node.right, entry, node.operator === 'eq' || node.operator === 'ne');
      if (sign === null) return node.operator === 'ne';
      return { eq: sign === 0, ne: sign !== 0, gt: sign > 0, ge: sign >= 0, lt: sign < 0, le: sign <= 0 }[
        node.operator
      ];
    }
    case 'call':
      return call(
        node.name,
        node.args.map((arg) => evaluate(arg, entry)),
      );
    case 'arithmetic': {
      const [a, b] = [node.left, node.right].map((side) => {
        const value = evaluate(side, entry);
        return isJson(side) && String(value).includes('e') ? null : numberOf(value);
      }) as [number | null, number | null];
      if (a === null || b === null) return null;
      return { add: a + b, sub: a - b, mul: a * b, divby: b === 0 ? null : a / b }[node.operator as 'add'];
    }
    default:
      throw new Error(`The generator does not write ${node.kind}.`);
  }
}
