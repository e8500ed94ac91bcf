import { checkCondition, checkTree } from './checks.js';
import { resolveLimits, type ParseLimits } from './limits.js';
import { Parser } from './parser.js';
import { ODataSyntaxError, type Fail, type QueryOption } from './syntax-error.js';
import type { Expression, OrderByItem } from './tree.js';

/**
 * Parses the value of an OData v4 `$filter`, already URL-decoded.
 *
 * - Operators, tightest first: `in` `has`; `not` `-`; `mul` `div` `divby` `mod`; `add` `sub`; `gt` `ge` `lt`
 *   `le`; `eq` `ne`; `and`; `or`.
 * - Paths: `Customer/City`, `$it/Total`, `Items/$count`, `Items/any()`, `Items/all(i: i/Price gt 5)`,
 *   `$this`, `Price/@Measures.Currency`.
 * - Nested filters: `Items/$filter(Price gt 5)/$count`, `Items/$count($filter=Price gt 5)`.
 * - JSON: `Name in ["a","b"]`, `Address eq {"City":"Bern"}`; items and members may be expressions.
 * - Literals: `null`, `true`, `'O''Neil'`, `42`, `1.10`, `1e3`, `INF`, `NaN`, `2024-01-31`, `09:30:00`,
 *   `2024-01-31T09:30:00Z`, GUIDs, `duration'P1D'`, `binary'T0RhdGE'`, `Sales.Color'Red'`, `geography'...'`,
 *   `geometry'...'`.
 * - String functions: `contains` `startswith` `endswith` `matchesPattern` `concat` `indexof` `length`
 *   `substring` `tolower` `toupper` `trim`.
 * - Date functions: `year` `month` `day` `hour` `minute` `second` `fractionalseconds` `totalseconds`
 *   `totaloffsetminutes` `date` `time` `now` `mindatetime` `maxdatetime`.
 * - Other functions: `round` `floor` `ceiling` `cast` `isof` `hassubset` `hassubsequence` `geo.distance`
 *   `geo.intersects` `geo.length`.
 *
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
