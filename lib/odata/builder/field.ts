import {
  childrenOf,
  type ArithmeticOperator,
  type ComparisonOperator,
  type Expression,
  type FunctionName,
  type PathNode,
} from '../syntax/tree.js';
import { isName } from '../syntax/vocabulary.js';
import { excerpt } from '../syntax/wording.js';
import { ConditionTerm, conditionNode, type Condition } from './condition.js';
import type { Field, FieldPath, FieldsOf, Member } from './field-types.js';
import { BaseTerm, NODE } from './term.js';
import { toLiteral, toNode } from './values.js';

/**
 * Starts a filter from a field: `F('Total').gt(100).and(F('CustomerID').eq('ALFKI'))`. Values are
 * always written as literals, so they are safe to take from users. `F<Order>(...)` checks the path.
 *
 * - `literal` has what JavaScript lacks: `date`, `dateTimeOffset`, `timeOfDay`, `duration`, `guid`,
 *   `decimal`, `enum`.
 * - Calls group from left to right: `a.or(b).and(c)` is `(a or b) and c`. `in([])` is `false`.
 * - `F<Order>(path)` checks the path at compile time, up to four names long. `fieldsOf<Order>()` also checks
 *   values and functions.
 */
export function F<T = unknown>(path: NoInfer<FieldPath<T>>): Field {
  return new FieldTerm({ kind: 'path', variable: null, segments: segmentsOf(path), position: 0 });
}

/** An {@link F} for one type, which checks values and functions as well as paths. */
export function fieldsOf<T>(): FieldsOf<T> {
  return F as unknown as FieldsOf<T>;
}

type Predicate = (member: Member<unknown>) => Condition;

class FieldTerm extends BaseTerm {
  eq(value: unknown): Condition {
    return this.compare('eq', value);
  }

  ne(value: unknown): Condition {
    return this.compare('ne', value);
  }

  gt(value: unknown): Condition {
    return this.compare('gt', value);
  }

  ge(value: unknown): Condition {
    return this.compare('ge', value);
  }

  lt(value: unknown): Condition {
    return this.compare('lt', value);
  }

  le(value: unknown): Condition {
    return this.compare('le', value);
  }

  in(values: readonly unknown[]): Condition {
    if (!Array.isArray(values)) throw new TypeError("in() did not get an array. Call it as in(['a', 'b']).");
    // OData has no empty list, and no value is in one.
    if (values.length === 0) return new ConditionTerm(toLiteral(false));
    return new ConditionTerm({
      kind: 'in',
      operand: this[NODE],
      values: Array.from(values, toLiteral),
      position: 0,
    });
  }

  between(low: unknown, high: unknown): Condition {
    return this.ge(low).and(this.le(high));
  }

  isNull(): Condition {
    return this.eq(null);
  }

  isNotNull(): Condition {
    return this.ne(null);
  }

  has(flags: unknown): Condition {
    return new ConditionTerm({ kind: 'has', operand: this[NODE], flags: toLiteral(flags), position: 0 });
  }

  contains(text: unknown): Condition {
    return new ConditionTerm(this.call('contains', text)[NODE]);
  }

  startsWith(text: unknown): Condition {
    return new ConditionTerm(this.call('startswith', text)[NODE]);
  }

  endsWith(text: unknown): Condition {
    return new ConditionTerm(this.call('endswith', text)[NODE]);
  }

  matchesPattern(text: unknown): Condition {
    return new ConditionTerm(this.call('matchesPattern', text)[NODE]);
  }

  concat(text: unknown): Field {
    return this.call('concat', text);
  }

  indexOf(text: unknown): Field {
    return this.call('indexof', text);
  }

  substring(start: unknown, length?: unknown): Field {
    return length === undefined ? this.call('substring', start) : this.call('substring', start, length);
  }

  toLower(): Field {
    return this.call('tolower');
  }

  toUpper(): Field {
    return this.call('toupper');
  }

  trim(): Field {
    return this.call('trim');
  }

  length(): Field {
    return this.call('length');
  }

  round(): Field {
    return this.call('round');
  }

  floor(): Field {
    return this.call('floor');
  }

  ceiling(): Field {
    return this.call('ceiling');
  }

  year(): Field {
    return this.call('year');
  }

  month(): Field {
    return this.call('month');
  }

  day(): Field {
    return this.call('day');
  }

  hour(): Field {
    return this.call('hour');
  }

  minute(): Field {
    return this.call('minute');
  }

  second(): Field {
    return this.call('second');
  }

  date(): Field {
    return this.call('date');
  }

  time(): Field {
    return this.call('time');
  }

  add(value: unknown): Field {
    return this.compute('add', value);
  }

  sub(value: unknown): Field {
    return this.compute('sub', value);
  }

  mul(value: unknown): Field {
    return this.compute('mul', value);
  }

  div(value: unknown): Field {
    return this.compute('div', value);
  }

  mod(value: unknown): Field {
    return this.compute('mod', value);
  }

  any(predicate?: Predicate): Condition {
    if (predicate !== undefined) return this.lambda('any', predicate);
    return new ConditionTerm({
      kind: 'lambda',
      operator: 'any',
      collection: this.collection('any'),
      body: null,
      position: 0,
    });
  }

  all(predicate: Predicate): Condition {
    return this.lambda('all', predicate);
  }

  count(): Field {
    return new FieldTerm({ kind: 'count', collection: this.collection('count'), position: 0 });
  }

  private compare(operator: ComparisonOperator, value: unknown): Condition {
    return new ConditionTerm({
      kind: 'comparison',
      operator,
      left: this[NODE],
      right: toNode(value),
      position: 0,
    });
  }

  private compute(operator: ArithmeticOperator, value: unknown): Field {
    return new FieldTerm({
      kind: 'arithmetic',
      operator,
      left: this[NODE],
      right: toNode(value),
      position: 0,
    });
  }

  private call(name: FunctionName, ...args: unknown[]): Field {
    return new FieldTerm({ kind: 'call', name, args: [this[NODE], ...args.map(toNode)], position: 0 });
  }

  private collection(method: string): PathNode {
    const node = this[NODE];
    if (node.kind === 'path') return node;
    throw new TypeError(`${method}() was called on a computed value. Call it on a collection field.`);
  }

  private lambda(operator: 'any' | 'all', build: Predicate): Condition {
    const collection = this.collection(operator);
    // The name is chosen last, when the names that it must not hide are known.
    let variable = '';
    const member = (path?: string): Field =>
      new FieldTerm({
        kind: 'path',
        get variable() {
          return variable;
        },
        segments: path === undefined ? [] : segmentsOf(path),
        position: 0,
      });
    const predicate = conditionNode(build(member), `${operator}()`);
    variable = unusedName(predicate);
    return new ConditionTerm({
      kind: 'lambda',
      operator,
      collection,
      body: { variable, predicate },
      position: 0,
    });
  }
}

function segmentsOf(path: string): string[] {
  const segments = typeof path === 'string' ? path.split('/') : [''];
  if (!segments.every(isName)) {
    throw new TypeError(`${excerpt(String(path))} is not a field. Give a name or path like 'Customer/City'.`);
  }
  return segments;
}

function unusedName(predicate: Expression): string {
  const used = new Set<string | undefined>();
  const collect = (node: Expression): void => {
    if (node.kind === 'path') used.add(node.variable ?? node.segments[0]);
    if (node.kind === 'lambda') used.add(node.body?.variable);
    childrenOf(node).forEach(collect);
  };
  collect(predicate);
  let name = 'x';
  for (let n = 2; used.has(name); n++) name = `x${n}`;
  return name;
}
