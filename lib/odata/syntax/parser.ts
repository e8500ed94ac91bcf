import { parseJson } from './json.js';
import { tooDeep } from './limits.js';
import { unsupported, type Fail } from './syntax-error.js';
import { TokenStream, type Token } from './token-stream.js';
import {
  chain,
  type Expression,
  type FilteredNode,
  type LambdaNode,
  type LiteralNode,
  type OrderByItem,
  type PathNode,
} from './tree.js';
import {
  FUNCTIONS,
  FUNCTION_BY_LOWER_CASE,
  PRECEDENCE,
  isBinaryOperator,
  isComparison,
} from './vocabulary.js';
import { closest, excerpt } from './wording.js';

const ADVICE_BY_WORD = new Map(
  Object.entries({
    like: 'Use contains(), startswith() or endswith().',
    contains: "Write contains(field, 'text').",
    is: 'Write "eq null" or "ne null".',
    not: 'Put "not" before the condition: not (field in (1, 2)).',
    between: 'Write "field ge 1 and field le 9".',
    gte: 'Write "ge".',
    lte: 'Write "le".',
    neq: 'Write "ne".',
    '-': 'Write "sub" to subtract.',
    ')': 'No bracket is open here.',
  }),
);

/** Precedence climbing with one token of lookahead. It never backtracks. */
export class Parser {
  private readonly tokens: TokenStream;
  private readonly variables: string[] = [];
  private depth = 0;

  constructor(
    text: string,
    private readonly maxDepth: number,
    private readonly fail: Fail,
  ) {
    this.tokens = new TokenStream(text, fail);
  }

  filter(): Expression {
    const expression = this.expression();
    if (this.tokens.peek().type !== 'end') this.expectedOperator('an operator such as "eq" or "and"');
    return expression;
  }

  orderBy(): OrderByItem[] {
    const items = this.commaSeparated((): OrderByItem => {
      const expression = this.expression();
      if (this.tokens.accept('desc')) return { expression, direction: 'desc' };
      this.tokens.accept('asc');
      return { expression, direction: 'asc' };
    });
    if (this.tokens.peek().type !== 'end') {
      this.tokens.expected('a comma or the end', 'Write it like "Date desc, Id asc".');
    }
    return items;
  }

  private expression(lowest = PRECEDENCE.or): Expression {
    let left = this.unary();
    for (;;) {
      const operator = this.tokens.peekWord();
      if (!isBinaryOperator(operator) || PRECEDENCE[operator] < lowest) return left;
      const { position } = this.tokens.take();
      const right = this.expression(PRECEDENCE[operator] + 1);
      if (operator === 'and' || operator === 'or') {
        const operands = [left, right];
        while (this.tokens.accept(operator)) operands.push(this.expression(PRECEDENCE[operator] + 1));
        left = chain(operator, operands, position);
      } else if (isComparison(operator)) {
        left = { kind: 'comparison', operator, left, right, position };
      } else {
        left = { kind: 'arithmetic', operator, left, right, position };
      }
    }
  }

  private unary(): Expression {
    const prefix = this.tokens.accept('not') ?? this.tokens.accept('-');
    if (!prefix) return this.membership(this.primary());
    const operand = this.nested(prefix, () => this.unary());
    return { kind: prefix.text === '-' ? 'negate' : 'not', operand, position: prefix.position };
  }

  private membership(operand: Expression): Expression {
    const keyword = this.tokens.accept('in') ?? this.tokens.accept('has');
    if (!keyword) return operand;
    const { position } = keyword;
    if (keyword.text.toLowerCase() === 'has') {
      const next = this.tokens.peek();
      if (next.type !== 'literal' || (next.node.type !== 'enum' && next.node.type !== 'string')) {
        this.tokens.expected("an enum value such as Sales.Color'Red'");
      }
      return { kind: 'has', operand, flags: this.literal(), position };
    }
    const open = this.tokens.accept('(');
    if (open) {
      const values = this.bracketed(open, () => this.commaSeparated(() => this.literal()));
      return { kind: 'in', operand, values, position };
    }
    if (this.tokens.peek().type !== 'name' && this.tokens.peekWord() !== '[')
      this.tokens.expected("a list such as ('a', 'b')");
    const collection = this.primary();
    if (collection.kind === 'array') {
      const values = collection.items.filter((item) => item.kind === 'literal');
      return values.length > 0 && values.length === collection.items.length
        ? { kind: 'in', operand, values, position }
        : { kind: 'inArray', operand, array: collection, position };
    }
    if (collection.kind !== 'path') {
      this.fail(collection.position, `"in" needs a list such as ('a', 'b'), or a collection field.`);
    }
    return { kind: 'inCollection', operand, collection, position };
  }

  private literal(): LiteralNode {
    const token = this.tokens.peek();
    if (token.type !== 'literal') return this.tokens.expected("a constant such as 'text' or 1");
    this.tokens.take();
    return token.node;
  }

  private primary(): Expression {
    const open = this.tokens.accept('(');
    if (open) return this.bracketed(open, () => this.expression());
    const json = this.tokens.accept('[') ?? this.tokens.accept('{');
    if (json)
      return this.nested(json, () => parseJson(this.tokens, json, () => this.expression(), this.fail));
    const { type } = this.tokens.peek();
    if (type === 'literal') return this.literal();
    if (type !== 'name') this.tokens.expected('a field or a value');
    const name = this.tokens.take();
    const call = this.tokens.accept('(');
    return call ? this.call(name, call) : this.path(name);
  }

  private call(token: Token, open: Token): Expression {
    const { position } = token;
    const word = token.text.toLowerCase();
    if (word === 'cast' || word === 'isof') return this.typeCall(word, position, open);
    const name = FUNCTION_BY_LOWER_CASE.get(word) ?? this.unknownFunction(token);
    const args = this.arguments(open);
    const { arity } = FUNCTIONS[name];
    if (!arity.includes(args.length)) {
      const noun = arity[0] === 1 ? 'argument' : 'arguments';
      this.fail(position, `${name}() takes ${arity.join(' or ')} ${noun}, not ${args.length}.`);
    }
    return { kind: 'call', name, args, position };
  }

  private typeCall(name: 'cast' | 'isof', position: number, open: Token): Expression {
    const args = this.arguments(open);
    const type = args.pop();
    if (
      args.length > 1 ||
      type?.kind !== 'path' ||
      type.variable !== this.implied() ||
      type.segments.length !== 1
    ) {
      this.fail(position, `${name}() takes an optional value, then a type: ${name}(Total, Edm.Int32).`);
    }
    return { kind: 'typeCall', name, operand: args[0] ?? null, typeName: type.segments[0]!, position };
  }

  private unknownFunction({ text, position }: Token): never {
    const word = text.toLowerCase();
    if (word === 'substringof') {
      this.fail(position, "substringof() is not OData v4. Write contains(field, 'text').");
    }
    if (word === 'any' || word === 'all') {
      this.fail(position, `${word}() needs a collection before it: Items/${word}(i: i/Price gt 5).`);
    }
    if (isBinaryOperator(word)) this.fail(position, `Expected a field or a value before "${text}".`);
    if (word === 'case' || word.includes('.')) {
      unsupported(this.fail, position, 'The function', text, 'Use the built-in operators and functions.');
    }
    const near = closest(text, FUNCTION_BY_LOWER_CASE.values());
    const advice = near ? `Did you mean "${near}"?` : 'Use a built-in one, such as contains() or year().';
    return this.fail(position, `Unknown function ${excerpt(text)}. ${advice}`);
  }

  /** What a path starts from unless it says otherwise: in a nested `$filter`, the member. */
  private implied(): string | null {
    return this.variables.includes('$this') ? '$this' : null;
  }

  private path(first: Token): Expression {
    const { text, position } = first;
    if (/^@[^.#]*$/.test(text) && this.tokens.peekWord() !== '/') {
      unsupported(this.fail, position, 'The alias', text, 'Write its value in place.');
    }
    const isVariable = this.variables.includes(text);
    const variable = isVariable ? text : text === '$it' ? null : this.implied();
    const segments = isVariable || text === '$it' || text === '$this' ? [] : [this.segment(first)];
    const path: PathNode = { kind: 'path', variable, segments, position };
    const predicates: Expression[] = [];
    const filtered = (operand: FilteredNode['operand']): Expression =>
      predicates.length ? { kind: 'filtered', operand, predicates, position } : operand;
    while (this.tokens.accept('/')) {
      if (this.tokens.peek().type !== 'name') this.tokens.expected('a field name', 'To divide, write "div".');
      const name = this.tokens.take();
      const open = this.tokens.accept('(');
      if (name.text === '$count') {
        if (open) predicates.push(this.bracketed(open, () => this.countOption()));
        return filtered({ kind: 'count', collection: path, position: name.position });
      }
      if (open && name.text === '$filter') predicates.push(this.bracketed(open, () => this.within('$this')));
      else if (open) return filtered(this.lambda(path, name, open));
      else if (!predicates.length) segments.push(this.segment(name));
      else
        unsupported(
          this.fail,
          name.position,
          'After $filter(), the name',
          name.text,
          'Use $count, any() or all().',
        );
    }
    return filtered(path);
  }

  private countOption(): Expression {
    const { text, position } = this.tokens.peek();
    if (/^\$?search$/i.test(text)) unsupported(this.fail, position, 'The option', text, 'Use $filter.');
    const option = this.tokens.accept('$filter') ?? this.tokens.accept('filter');
    if (!option || !this.tokens.acceptEquals())
      this.fail(position, 'Expected "$filter=". Write Items/$count($filter=Price gt 5).');
    return this.within('$this');
  }

  private within(variable: string): Expression {
    this.variables.push(variable);
    const predicate = this.expression();
    this.variables.pop();
    return predicate;
  }

  private segment({ text, position }: Token): string {
    if (text.startsWith('$')) {
      unsupported(
        this.fail,
        position,
        'The name',
        text,
        'Only a leading $it or $this, $filter() and a final $count are.',
      );
    }
    return text;
  }

  private lambda(collection: PathNode, { text, position }: Token, open: Token): LambdaNode {
    const operator = text.toLowerCase();
    if (operator !== 'any' && operator !== 'all') {
      unsupported(this.fail, position, 'The call of', text, 'Only any() and all() can follow a path.');
    }
    const body = this.bracketed(open, () => {
      if (operator === 'any' && this.tokens.peekWord() === ')') return null;
      const advice = `Write ${operator}(i: i/Price gt 5).`;
      const next = this.tokens.peek();
      if (next.type !== 'name' || /[$.@]|^not$/i.test(next.text)) this.tokens.expected('a variable', advice);
      const variable = this.tokens.take().text;
      if (!this.tokens.accept(':')) this.tokens.expected('":"', advice);
      return { variable, predicate: this.within(variable) };
    });
    return { kind: 'lambda', operator, collection, body, position };
  }

  private arguments(open: Token): Expression[] {
    return this.bracketed(open, () =>
      this.tokens.peekWord() === ')' ? [] : this.commaSeparated(() => this.expression()),
    );
  }

  private commaSeparated<T>(item: () => T): T[] {
    const items = [item()];
    while (this.tokens.accept(',')) items.push(item());
    return items;
  }

  private bracketed<T>(open: Token, content: () => T): T {
    const result = this.nested(open, content);
    if (this.tokens.peek().type === 'end') this.fail(open.position, 'This bracket is never closed. Add ")".');
    if (!this.tokens.accept(')')) this.expectedOperator('an operator or ")"');
    return result;
  }

  private nested<T>(opener: Token, content: () => T): T {
    if (++this.depth > this.maxDepth) this.fail(opener.position, tooDeep(this.maxDepth), 'too_deep');
    const result = content();
    this.depth--;
    return result;
  }

  private expectedOperator(what: string): never {
    return this.tokens.expected(what, ADVICE_BY_WORD.get(this.tokens.peekWord()));
  }
}
