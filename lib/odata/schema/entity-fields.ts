import { emptyTree, grow, type FieldTree } from './field-tree.js';

/** The part of TypeORM's `EntityMetadata` that a schema is made from. */
export interface EntityMetadataLike {
  readonly columns: readonly {
    readonly propertyPath: string;
    readonly type?: unknown;
    readonly isSelect?: boolean;
    readonly isVirtual?: boolean;
  }[];
  readonly relations: readonly {
    readonly propertyPath: string;
    readonly inverseEntityMetadata: EntityMetadataLike;
  }[];
}

const FREE_FORM_TYPES: readonly unknown[] = ['json', 'jsonb', 'simple-json', 'hstore'];

export function treeOfEntity(
  metadata: EntityMetadataLike,
  known = new Map<EntityMetadataLike, FieldTree>(),
): FieldTree {
  const existing = known.get(metadata);
  if (existing) return existing;
  const root = emptyTree();
  known.set(metadata, root);

  for (const column of metadata.columns) {
    // A hidden column could be guessed one filter at a time. A virtual one has no property of its own.
    if (column.isSelect === false || column.isVirtual) continue;
    grow(root, column.propertyPath.split('.')).open = FREE_FORM_TYPES.includes(column.type);
  }
  for (const relation of metadata.relations) {
    const segments = relation.propertyPath.split('.');
    const name = segments.pop()!;
    grow(root, segments).children.set(name, treeOfEntity(relation.inverseEntityMetadata, known));
  }
  return root;
}
