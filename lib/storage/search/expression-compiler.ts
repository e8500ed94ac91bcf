import { fitText } from '../../entry/text.js';
import { ODataSyntaxError, type QueryOption } from '../../odata/syntax/syntax-error.js';
import { childrenOf, type Expression, type LiteralNode } from '../../odata/syntax/tree.js';
import type { SqlFunctions } from '../sql-functions.js';
import { sql, type Sql } from '../sql.js';
import { combine } from '../tables/conditions.js';
import { compileArithmetic, compileCall, textConstant } from './calls.js';
import { ALWAYS, NEVER, compare, negated, type Refuse } from './comparison.js';
import { asFlag, asNumber, describe, fieldOperand, type Operand } from './operand.js';
import { durationMs, spanOf } from './time-span.js';

const MAX_OPERATORS = 4;
/** Each test of a JSON value is a few kilobytes of SQL, and parses the JSON of every row again. */
const MAX_JSON_TESTS = 200;

function operatorsIn(node: Expression): number {
  return childrenOf(node).reduce(
    (sum, child) => sum + operatorsIn(child),
    node.kind === 'arithmetic' ? 1 : 0,
  );
}

/** Turns one validated `$filter` or `$orderby` into SQL on `e`, the entry, and `c`, its link. */
export class ExpressionCompiler {
  private jsonTests = 0;

  constructor(
    private readonly fn: SqlFunctions,
    private readonly option: QueryOption,
  ) {}

  /** Where the result is NULL, the condition does not hold. */
  condition(node: Expression): Sql {
    const operand = this.operand(node);
    if (operand.type === 'boolean') return operand.sql;
    if (operand.type === 'json') return sql`${asFlag(operand)!} = 1`;
    if (operand.type === 'null') return NEVER;
    return this.refuser(node)(
      `This is ${describe(operand)}, not a condition. Compare it with "eq" or the like.`,
    );
  }

  operand(node: Expression): Operand {
    const { fn } = this;
    const refuse: Refuse = this.refuser(node);
    const truth = (condition: Sql): Operand => ({ type: 'boolean', sql: condition });
    switch (node.kind) {
      case 'literal':
        return this.literal(node, refuse);
      case 'path':
        if (!node.segments.length)
          refuse('$it or $this alone is not supported on the audit trail. Name a field.');
        if (node.segments.length > 1 && ++this.jsonTests > MAX_JSON_TESTS) {
          refuse(`It tests JSON values more than ${MAX_JSON_TESTS} times. Split the query.`);
        }
        return fieldOperand(fn, node.segments);
      case 'logical': {
        const conditions = node.operands.map((operand) => this.condition(operand));
        return truth(combine(node.operator === 'and' ? 'AND' : 'OR', conditions));
      }
      case 'not':
        return truth(negated(this.condition(node.operand)));
      case 'comparison': {
        const { operator, left, right } = node;
        const test = compare(
          fn,
          operator === 'ne' ? 'eq' : operator,
          this.operand(left),
          this.operand(right),
          refuse,
        );
        return truth(operator === 'ne' ? negated(test) : test);
      }
      case 'in':
      case 'inArray': {
        const values: readonly Expression[] = node.kind === 'in' ? node.values : node.array.items;
        const tests = values.map((value) => {
          const operand = this.operand(node.operand);
          // The operand is repeated for each value, so nesting would multiply the size of the SQL.
          if (operand.type === 'boolean' && node.operand.kind !== 'path') {
            refuse('"in" is not supported after a condition. Use "eq".');
          }
          return compare(fn, 'eq', operand, this.operand(value), this.refuser(value));
        });
        return truth(combine('OR', tests));
      }
      case 'call':
        return compileCall(
          fn,
          node.name,
          node.args.map((arg) => this.operand(arg)),
          refuse,
        );
      case 'arithmetic':
        if (operatorsIn(node) > MAX_OPERATORS) {
          refuse(`A calculation may have ${MAX_OPERATORS} operators. Simplify it.`);
        }
        return compileArithmetic(
          fn,
          node.operator,
          [this.operand(node.left), this.operand(node.right)],
          refuse,
        );
      case 'negate': {
        const operand = this.operand(node.operand);
        const value = asNumber(fn, operand, false) ?? refuse(`"-" is not supported on ${describe(operand)}.`);
        return { type: 'number', sql: sql`(- ${fn.double(value)})` };
      }
      default:
        return refuse(
          `${nameOf(node)} is not supported on the audit trail. Use stream(), and test each entry in code.`,
        );
    }
  }

  refuser({ position }: Expression): Refuse {
    return (reason) => {
      throw new ODataSyntaxError(this.option, position, reason, 'unsupported');
    };
  }

  private literal(node: LiteralNode, refuse: Refuse): Operand {
    const { fn } = this;
    switch (node.type) {
      case 'null':
        return { type: 'null' };
      case 'boolean':
        return { type: 'boolean', sql: node.value ? ALWAYS : NEVER };
      case 'string':
        return textConstant(fn, fitText(node.value, Infinity));
      case 'guid':
        return textConstant(fn, node.value.toLowerCase());
      case 'integer':
      case 'decimal':
      case 'double': {
        const value = Number(node.value);
        if (!Number.isFinite(value))
          refuse('INF, NaN and numbers beyond a double are not supported on the audit trail.');
        return {
          type: 'number',
          sql: fn.double(fn.text(String(value))),
          constant: node.value.replace(/^\+/, ''),
        };
      }
      case 'date':
      case 'dateTimeOffset':
        return { type: 'moment', span: spanOf(node.value), isDay: node.type === 'date' };
      case 'duration':
        return { type: 'duration', ms: durationMs(node.value) };
      default:
        return refuse(
          `A literal of the type ${node.type} is not supported on the audit trail. Write it as a string.`,
        );
    }
  }
}

function nameOf(node: Expression): string {
  if (node.kind === 'lambda') return `${node.operator}()`;
  if (node.kind === 'typeCall') return `${node.name}()`;
  if (node.kind === 'array' || node.kind === 'object') return `A JSON ${node.kind}`;
  if (node.kind === 'filtered') return 'A nested $filter';
  return node.kind === 'count' ? '$count' : node.kind === 'has' ? '"has"' : '"in" with a field after it';
}
