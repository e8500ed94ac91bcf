import { chain, type Expression } from '../syntax/tree.js';
import { BaseTerm, NODE, isTerm, type Term } from './term.js';

/** A filter. Calls group from left to right: `a.or(b).and(c)` is `(a or b) and c`. */
export interface Condition extends Term {
  /** This and all the others hold. */
  and(...others: readonly Condition[]): Condition;
  /** This or any of the others holds. */
  or(...others: readonly Condition[]): Condition;
  /** This does not hold. */
  not(): Condition;
}

export class ConditionTerm extends BaseTerm implements Condition {
  and(...others: readonly Condition[]): Condition {
    return this.join('and', others);
  }

  or(...others: readonly Condition[]): Condition {
    return this.join('or', others);
  }

  not(): Condition {
    return new ConditionTerm({ kind: 'not', operand: this[NODE], position: 0 });
  }

  private join(operator: 'and' | 'or', others: readonly Condition[]): Condition {
    if (others.length === 0) return this;
    const parts = others.map((other) => conditionNode(other, `${operator}()`));
    return new ConditionTerm(chain(operator, [this[NODE], ...parts], 0));
  }
}

export function conditionNode(value: unknown, receiver: string): Expression {
  if (!isTerm(value) || !('and' in value)) {
    throw new TypeError(`${receiver} did not get a condition. Give one such as F('Total').gt(100).`);
  }
  return value[NODE];
}
