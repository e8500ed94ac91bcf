import { childrenOf, collectionOf, type Expression, type PathNode } from '../syntax/tree.js';
import { closest } from '../syntax/wording.js';
import type { FieldTree } from './field-tree.js';
import { SchemaValidationError } from './schema-validation-error.js';

/** The path from the record to the collection that each lambda variable ranges over. */
type Scope = ReadonlyMap<string, readonly string[]>;

export function validateTree(root: FieldTree, node: Expression, scope: Scope = new Map()): void {
  if (node.kind === 'path') {
    const segments = fromRecord(node, scope);
    validatePath(root, segments, node.position);
    refuseUnlistedAnnotation(root, segments, node.position);
  } else if (node.kind === 'filtered') {
    validateTree(root, node.operand, scope);
    const inner = new Map(scope).set('$this', fromRecord(collectionOf(node), scope));
    for (const predicate of node.predicates) validateTree(root, predicate, inner);
  } else if (node.kind === 'lambda' && node.body) {
    validateTree(root, node.collection, scope);
    const inner = new Map(scope).set(node.body.variable, fromRecord(node.collection, scope));
    validateTree(root, node.body.predicate, inner);
  } else {
    for (const child of childrenOf(node)) validateTree(root, child, scope);
  }
}

export function validatePath(root: FieldTree, segments: readonly string[], position?: number): void {
  const miss = firstMiss(root, segments);
  if (!miss) return;
  const parent = segments.slice(0, miss.index);
  throw new SchemaValidationError(segments.join('/'), {
    suggestion: suggest(root, segments),
    known: [...miss.tree.children.keys()].map((name) => [...parent, name].join('/')),
    position,
  });
}

/** `Data/*` stands for any field below, and an annotation is none. */
function refuseUnlistedAnnotation(root: FieldTree, segments: readonly string[], position: number): void {
  let tree: FieldTree | undefined = root;
  for (const segment of segments) {
    tree = tree?.children.get(segment);
    if (!tree && segment.startsWith('@'))
      throw new SchemaValidationError(segments.join('/'), { known: [], position });
  }
}

/** The first segment that the schema does not have, and the field that it was looked for in. */
export function firstMiss(
  root: FieldTree,
  segments: readonly string[],
): { index: number; tree: FieldTree } | undefined {
  let tree = root;
  for (const [index, segment] of segments.entries()) {
    if (tree.open) return undefined;
    const child = tree.children.get(segment);
    if (!child) return { index, tree };
    tree = child;
  }
  return undefined;
}

function fromRecord({ variable, segments }: PathNode, scope: Scope): readonly string[] {
  return variable === null ? segments : [...scope.get(variable)!, ...segments];
}

/** Mends each segment in turn, so that what is suggested always passes. Dots are tried as slashes. */
function suggest(root: FieldTree, segments: readonly string[]): string | undefined {
  const mended: string[] = [];
  let tree = root;
  for (const segment of segments) {
    for (const part of tree.open || tree.children.has(segment) ? [segment] : segment.split('.')) {
      const name = tree.open || tree.children.has(part) ? part : closest(part, tree.children.keys());
      if (name === undefined) return undefined;
      mended.push(name);
      if (!tree.open) tree = tree.children.get(name)!;
    }
  }
  return mended.join('/');
}
