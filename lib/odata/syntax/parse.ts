import { checkCondition, checkTree } from './checks.js';
import { resolveLimits, type ParseLimits } from './limits.js';
import { Parser } from './parser.js';
import { ODataSyntaxError, type Fail, type QueryOption } from './syntax-error.js';
import type { Expression, OrderByItem } from './tree.js';

/**
 * Parses the value of an OData v4 `$filter`, already URL-decoded.
 * @throws ODataSyntaxError
 */
export function parseFilter(text: string, limits?: ParseLimits): Expression {
  const { parser, maxDepth, fail } = begin('$filter', text, limits);
  const tree = parser.filter();
  checkTree(tree, maxDepth, fail);
  checkCondition(tree, fail);
  return tree;
}

/**
 * Parses the value of an OData v4 `$orderby`, already URL-decoded.
 * @throws ODataSyntaxError
 */
export function parseOrderBy(text: string, limits?: ParseLimits): OrderByItem[] {
  const { parser, maxDepth, fail } = begin('$orderby', text, limits);
  const items = parser.orderBy();
  for (const { expression } of items) checkTree(expression, maxDepth, fail);
  return items;
}

function begin(
  option: QueryOption,
  text: string,
  limits: ParseLimits | undefined,
): { parser: Parser; maxDepth: number; fail: Fail } {
  const { maxLength, maxDepth } = resolveLimits(limits);
  const fail: Fail = (position, reason, code) => {
    throw new ODataSyntaxError(option, position, reason, code);
  };
  // HTTP frameworks turn a repeated query parameter into an array, whatever the handler's types say.
  if (typeof text !== 'string') fail(0, `It is not a string. Give ${option} once, as text.`);
  if (text.length > maxLength) {
    fail(maxLength, `It has ${text.length} characters. Shorten it to ${maxLength}.`, 'too_long');
  }
  if (text.trim() === '') fail(0, `It is empty. Give an expression, or leave ${option} out.`);
  return { parser: new Parser(text, maxDepth, fail), maxDepth, fail };
}
