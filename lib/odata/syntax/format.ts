import { isQuotedType } from './literals.js';
import { collectionOf, type Expression, type LiteralNode, type PathNode } from './tree.js';
import { PRECEDENCE, isReserved } from './vocabulary.js';

const UNARY = PRECEDENCE.mul + 1;
const MEMBERSHIP = UNARY + 1;
const PRIMARY = MEMBERSHIP + 1;

/** Writes a tree as OData text that parses to the same tree, with brackets only where they are needed. */
export function formatExpression(node: Expression): string {
  return write(node, []);
}

function write(node: Expression, variables: readonly string[]): string {
  const part = (child: Expression, lowest = 0): string =>
    precedenceOf(child) < lowest ? `(${write(child, variables)})` : write(child, variables);
  const json = (child: Expression): string =>
    child.kind === 'literal' && child.type === 'string' ? JSON.stringify(child.value) : part(child);
  const own = precedenceOf(node);

  switch (node.kind) {
    case 'literal':
      return writeLiteral(node);
    case 'path':
      return writePath(node, variables);
    case 'logical':
      return node.operands.map((operand) => part(operand, own)).join(` ${node.operator} `);
    case 'not':
      // `not a in (1)` is valid, but not every server gives "in" the precedence that the standard does.
      return `not ${part(node.operand, PRIMARY)}`;
    case 'negate':
      // Without brackets, the sign would become part of a number or a date.
      return node.operand.kind === 'path' ? `-${part(node.operand)}` : `-(${part(node.operand)})`;
    case 'comparison':
    case 'arithmetic':
      return `${part(node.left, own)} ${node.operator} ${part(node.right, own + 1)}`;
    case 'in':
      return `${part(node.operand, PRIMARY)} in (${node.values.map(writeLiteral).join(',')})`;
    case 'inCollection':
      return `${part(node.operand, PRIMARY)} in ${part(node.collection)}`;
    case 'has':
      return `${part(node.operand, PRIMARY)} has ${part(node.flags)}`;
    case 'call':
      return `${node.name}(${node.args.map((arg) => part(arg)).join(',')})`;
    case 'typeCall': {
      const type = writePath(
        { ...node, kind: 'path', variable: null, segments: [node.typeName] },
        variables.filter((name) => name !== '$this'),
      );
      return `${node.name}(${node.operand ? `${part(node.operand)},` : ''}${type})`;
    }
    case 'lambda': {
      const { body } = node;
      const content = body ? `${body.variable}:${write(body.predicate, [...variables, body.variable])}` : '';
      return `${part(node.collection)}/${node.operator}(${content})`;
    }
    case 'count':
      return `${part(node.collection)}/$count`;
    case 'array':
      return `[${node.items.map(json).join(',')}]`;
    case 'object':
      return `{${node.members.map(({ name, value }) => `${JSON.stringify(name)}:${json(value)}`).join(',')}}`;
    case 'inArray':
      return `${part(node.operand, PRIMARY)} in ${part(node.array)}`;
    case 'filtered': {
      const path = part(collectionOf(node));
      const filters = node.predicates.map(
        (predicate) => `/$filter(${write(predicate, [...variables, '$this'])})`,
      );
      return path + filters.join('') + part(node.operand).slice(path.length);
    }
  }
}

function precedenceOf(node: Expression): number {
  switch (node.kind) {
    case 'logical':
    case 'comparison':
    case 'arithmetic':
      return PRECEDENCE[node.operator];
    case 'not':
    case 'negate':
      return UNARY;
    case 'in':
    case 'inArray':
    case 'inCollection':
    case 'has':
      return MEMBERSHIP;
    default:
      return PRIMARY;
  }
}

function writePath({ variable, segments }: PathNode, variables: readonly string[]): string {
  if (variable !== null) {
    if (!variables.includes(variable)) {
      throw new TypeError('A member of a collection is used outside its any() or all(). Use it only inside.');
    }
    return [variable, ...segments].join('/');
  }
  const [first] = segments;
  const ambiguous =
    first === undefined ||
    isReserved(first) ||
    variables.includes(first) ||
    variables.includes('$this') ||
    /^@[^.]*$/.test(first);
  return (ambiguous ? ['$it', ...segments] : segments).join('/');
}

function writeLiteral(node: LiteralNode): string {
  if (node.type === 'enum') return node.typeName + quote(node.value);
  if (node.type === 'string') return quote(node.value);
  const text = String(node.value);
  return isQuotedType(node.type) ? node.type + quote(text) : text;
}

export function quote(text: string): string {
  return `'${text.replaceAll("'", "''")}'`;
}
