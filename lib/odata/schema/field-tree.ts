import { excerpt } from '../syntax/wording.js';

/** A field and the fields below it. Relations make this a graph, which may have cycles. */
export interface FieldTree {
  readonly children: Map<string, FieldTree>;
  /** Any path below is accepted, as for a JSON column. */
  open: boolean;
}

export function emptyTree(): FieldTree {
  return { children: new Map(), open: false };
}

/** Finds a field, adding it and those above it where they are missing. */
export function grow(root: FieldTree, segments: readonly string[]): FieldTree {
  let tree = root;
  for (const segment of segments) {
    const child = tree.children.get(segment) ?? emptyTree();
    tree.children.set(segment, child);
    tree = child;
  }
  return tree;
}

export function treeOfNames(names: readonly unknown[]): FieldTree {
  const root = emptyTree();
  for (const name of names) {
    if (typeof name !== 'string') {
      throw new TypeError(
        `A field name is of type ${typeof name}. Give strings: entitySchema('Id', 'Total').`,
      );
    }
    const segments = name.split('/');
    const open = segments.at(-1) === '*';
    if (open) segments.pop();
    if (segments.some((segment) => !/^[^\s,*]+$/.test(segment))) {
      throw new TypeError(
        `${excerpt(name)} is not a field name. Give each field on its own, like 'Total', 'Customer/City' or 'Data/*'.`,
      );
    }
    grow(root, segments).open ||= open;
  }
  return root;
}
