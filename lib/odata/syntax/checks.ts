import { tooDeep } from './limits.js';
import type { Fail } from './syntax-error.js';
import { childrenOf, type ComparisonNode, type Expression } from './tree.js';
import { FUNCTIONS } from './vocabulary.js';

/**
 * Refuses what the grammar lets through: a tree that is too deep although it has no brackets
 * (`a add a add ...`), and a value where only a condition makes sense.
 */
export function checkTree(node: Expression, maxDepth: number, fail: Fail, depth = 1): void {
  if (depth > maxDepth) fail(node.position, tooDeep(maxDepth), 'too_deep');
  for (const child of childrenOf(node)) checkTree(child, maxDepth, fail, depth + 1);

  if (node.kind === 'logical') node.operands.forEach((operand) => checkCondition(operand, fail));
  if (node.kind === 'filtered') node.predicates.forEach((predicate) => checkCondition(predicate, fail));
  if (node.kind === 'not') checkCondition(node.operand, fail);
  if (node.kind === 'lambda' && node.body) checkCondition(node.body.predicate, fail);
  if (node.kind === 'comparison') checkMisplacedNot(node, fail);
}

export function checkCondition(node: Expression, fail: Fail): void {
  if (!mayBeBoolean(node)) {
    fail(node.position, 'This is a value, not a condition. Compare it with "eq", "gt" or the like.');
  }
}

function checkMisplacedNot({ left, operator, right }: ComparisonNode, fail: Fail): void {
  if (left.kind === 'not' && !mayBeBoolean(right)) {
    fail(left.position, `"not" binds more tightly than "${operator}". Write not (a ${operator} b).`);
  }
}

function mayBeBoolean(node: Expression): boolean {
  switch (node.kind) {
    case 'literal':
      return node.type === 'boolean' || node.type === 'null';
    case 'call':
      return FUNCTIONS[node.name].isCondition;
    case 'arithmetic':
    case 'negate':
    case 'count':
    case 'array':
    case 'object':
      return false;
    case 'filtered':
      return node.operand.kind === 'lambda';
    default:
      return true;
  }
}
