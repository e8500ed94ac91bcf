/**
 * A node of a parsed `$filter` or `$orderby`: plain data, told apart by `kind`. Brackets leave no
 * node. A parsed tree is never deeper than `maxDepth`, so it is safe to walk by recursion.
 *
 * Numbers, dates and GUIDs keep their exact text. A whole `and` or `or` chain is one node with a list of
 * `operands`, so a long one adds no depth. JSON gives an `ArrayNode` or an `ObjectNode`. `in` with an array
 * of constants is an `InNode`, and with any other an `InArrayNode`. A nested filter is a `FilteredNode`, in
 * which paths from the member have the variable `$this`. An annotation is a segment of a path; a schema
 * allows it only if it is listed.
 */
export type Expression =
  | LiteralNode
  | PathNode
  | LogicalNode
  | NotNode
  | ComparisonNode
  | InNode
  | InCollectionNode
  | HasNode
  | ArithmeticNode
  | NegateNode
  | CallNode
  | TypeCallNode
  | LambdaNode
  | CountNode
  | ArrayNode
  | ObjectNode
  | InArrayNode
  | FilteredNode;

interface Located {
  /** Where the node's operator, name or literal starts in the text, counted from 0. */
  readonly position: number;
}

/** The types of literal whose `value` is text. */
export type TextLiteralType =
  | 'string'
  | 'integer'
  | 'decimal'
  | 'double'
  | 'date'
  | 'dateTimeOffset'
  | 'timeOfDay'
  | 'duration'
  | 'guid'
  | 'binary'
  | 'geography'
  | 'geometry';

/**
 * A constant. A string's `value` is its content, with `''` read as `'`. Numbers, dates, times and
 * GUIDs keep their exact text (`9007199254740993`, `+1.10`, `1e3`, `-INF`), so nothing is rounded.
 * For `duration'P1D'` and the like, `value` is what stands between the quotes.
 */
export type LiteralNode = Located & { readonly kind: 'literal' } & (
    | { readonly type: 'null'; readonly value: null }
    | { readonly type: 'boolean'; readonly value: boolean }
    | { readonly type: TextLiteralType; readonly value: string }
    | { readonly type: 'enum'; readonly value: string; readonly typeName: string }
  );

/** A field: `Total`, `Customer/City`, or `i/Price` inside a lambda. */
export interface PathNode extends Located {
  readonly kind: 'path';
  /** The lambda variable that the path starts from, `$this` in a nested `$filter`, or `null` for the record. */
  readonly variable: string | null;
  /** The names after the variable or `$it`. Empty if that stands alone. A name may contain dots; an annotation starts with `@`. */
  readonly segments: readonly string[];
}

/** A whole chain of `and` or of `or`. It has two or more operands, none with the same operator. */
export interface LogicalNode extends Located {
  readonly kind: 'logical';
  readonly operator: 'and' | 'or';
  readonly operands: readonly Expression[];
}

/** `not operand` */
export interface NotNode extends Located {
  readonly kind: 'not';
  readonly operand: Expression;
}

/** The operators of a {@link ComparisonNode}. */
export type ComparisonOperator = 'eq' | 'ne' | 'gt' | 'ge' | 'lt' | 'le';

/** `left eq right`, and the like. Either side may be the literal. */
export interface ComparisonNode extends Located {
  readonly kind: 'comparison';
  readonly operator: ComparisonOperator;
  readonly left: Expression;
  readonly right: Expression;
}

/** `operand in ('a', 'b')` or `operand in ["a", "b"]`. The list is never empty, and may contain `null`. */
export interface InNode extends Located {
  readonly kind: 'in';
  readonly operand: Expression;
  readonly values: readonly LiteralNode[];
}

/** `'new' in Tags` */
export interface InCollectionNode extends Located {
  readonly kind: 'inCollection';
  readonly operand: Expression;
  readonly collection: PathNode;
}

/** `operand has Sales.Color'Red'`. The flags are an enum or a string literal. */
export interface HasNode extends Located {
  readonly kind: 'has';
  readonly operand: Expression;
  readonly flags: LiteralNode;
}

/** The operators of an {@link ArithmeticNode}. */
export type ArithmeticOperator = 'add' | 'sub' | 'mul' | 'div' | 'divby' | 'mod';

/** `left add right`, and the like. */
export interface ArithmeticNode extends Located {
  readonly kind: 'arithmetic';
  readonly operator: ArithmeticOperator;
  readonly left: Expression;
  readonly right: Expression;
}

/** `-operand`. A sign directly before a number belongs to the literal instead. */
export interface NegateNode extends Located {
  readonly kind: 'negate';
  readonly operand: Expression;
}

/** The built-in functions, as the standard spells them. */
export type FunctionName =
  | 'contains'
  | 'startswith'
  | 'endswith'
  | 'matchesPattern'
  | 'concat'
  | 'indexof'
  | 'length'
  | 'substring'
  | 'tolower'
  | 'toupper'
  | 'trim'
  | 'year'
  | 'month'
  | 'day'
  | 'hour'
  | 'minute'
  | 'second'
  | 'fractionalseconds'
  | 'totalseconds'
  | 'totaloffsetminutes'
  | 'date'
  | 'time'
  | 'now'
  | 'mindatetime'
  | 'maxdatetime'
  | 'round'
  | 'floor'
  | 'ceiling'
  | 'hassubset'
  | 'hassubsequence'
  | 'geo.distance'
  | 'geo.intersects'
  | 'geo.length';

/** A call of a built-in function. The number of arguments has been checked; their types have not. */
export interface CallNode extends Located {
  readonly kind: 'call';
  readonly name: FunctionName;
  readonly args: readonly Expression[];
}

/** `cast(operand, Edm.String)` or `isof(operand, Sales.Order)`. */
export interface TypeCallNode extends Located {
  readonly kind: 'typeCall';
  readonly name: 'cast' | 'isof';
  /** `null` when the call is about the record itself. */
  readonly operand: Expression | null;
  readonly typeName: string;
}

/** `Items/any(i: i/Price gt 5)`, `Items/all(...)`, or `Items/any()`. */
export interface LambdaNode extends Located {
  readonly kind: 'lambda';
  readonly operator: 'any' | 'all';
  readonly collection: PathNode;
  /** `null` for `any()`, which asks whether the collection has a member. */
  readonly body: { readonly variable: string; readonly predicate: Expression } | null;
}

/** `Items/$count` */
export interface CountNode extends Located {
  readonly kind: 'count';
  readonly collection: PathNode;
}

/** `["a", 1, Total]` */
export interface ArrayNode extends Located {
  readonly kind: 'array';
  readonly items: readonly Expression[];
}

/** `{"City": "Bern", "Zip": Home/Zip}` */
export interface ObjectNode extends Located {
  readonly kind: 'object';
  readonly members: readonly { readonly name: string; readonly value: Expression }[];
}

/** `operand in [...]`, where the array is empty or holds more than constants. */
export interface InArrayNode extends Located {
  readonly kind: 'inArray';
  readonly operand: Expression;
  readonly array: ArrayNode;
}

/** `Items/$filter(Price gt 5)/$count`, `Items/$count($filter=Price gt 5)`, and the like. */
export interface FilteredNode extends Located {
  readonly kind: 'filtered';
  /** The collection, or what is asked of it. Only the members that meet all predicates count. */
  readonly operand: PathNode | CountNode | LambdaNode;
  /** In these, a path from the member has the variable `$this`. */
  readonly predicates: readonly Expression[];
}

/** The collection that a nested `$filter` narrows. */
export function collectionOf({ operand }: FilteredNode): PathNode {
  return operand.kind === 'path' ? operand : operand.collection;
}

/** One key of an `$orderby`. */
export interface OrderByItem {
  readonly expression: Expression;
  readonly direction: 'asc' | 'desc';
}

/** The nodes directly below a node, in the order of the text. */
export function childrenOf(node: Expression): readonly Expression[] {
  switch (node.kind) {
    case 'literal':
    case 'path':
      return [];
    case 'logical':
      return node.operands;
    case 'not':
    case 'negate':
      return [node.operand];
    case 'comparison':
    case 'arithmetic':
      return [node.left, node.right];
    case 'in':
      return [node.operand, ...node.values];
    case 'inCollection':
      return [node.operand, node.collection];
    case 'has':
      return [node.operand, node.flags];
    case 'call':
      return node.args;
    case 'typeCall':
      return node.operand ? [node.operand] : [];
    case 'lambda':
      return node.body ? [node.collection, node.body.predicate] : [node.collection];
    case 'count':
      return [node.collection];
    case 'array':
      return node.items;
    case 'object':
      return node.members.map(({ value }) => value);
    case 'inArray':
      return [node.operand, node.array];
    case 'filtered':
      return [node.operand, ...node.predicates];
  }
}

/** Joins conditions into one flat chain, which is what keeps long chains shallow. */
export function chain(operator: 'and' | 'or', parts: readonly Expression[], position: number): LogicalNode {
  const operands = parts.flatMap((part) =>
    part.kind === 'logical' && part.operator === operator ? part.operands : part,
  );
  return { kind: 'logical', operator, operands, position };
}
