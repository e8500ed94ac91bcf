import type { ParseLimits } from '../syntax/limits.js';
import { parseFilter, parseOrderBy } from '../syntax/parse.js';
import type { Expression, OrderByItem } from '../syntax/tree.js';
import { treeOfEntity, type EntityMetadataLike } from './entity-fields.js';
import { treeOfNames, type FieldTree } from './field-tree.js';
import { firstMiss, validatePath, validateTree } from './validation.js';

/** The fields that a query may name. Made by {@link entitySchema}. Names are case-sensitive. */
export interface ODataSchema {
  /** The top-level fields. */
  readonly fields: readonly string[];
  /** Whether a path such as `Customer/City` is known. */
  has(path: string): boolean;
  /** Throws `SchemaValidationError` unless the path is known. */
  validateField(path: string): void;
  /** Parses a `$filter` and checks every field in it. Throws `ODataSyntaxError` or `SchemaValidationError`. */
  validateFilter(text: string, limits?: ParseLimits): Expression;
  /** Parses an `$orderby` and checks every field in it. Throws as {@link validateFilter} does. */
  validateOrderBy(text: string, limits?: ParseLimits): OrderByItem[];
}

/**
 * A schema from field names: `'Total'`, a path such as `'Customer/City'` (also for the members of a
 * collection), or `'Data/*'` for a field with any paths below it.
 */
export function entitySchema(...fields: readonly string[]): ODataSchema;
/**
 * A schema from a TypeORM repository or `EntityMetadata`: columns, embedded objects, relations to any
 * depth, and any path into a JSON column. Columns with `select: false` are left out.
 */
export function entitySchema(
  entity: EntityMetadataLike | { readonly metadata: EntityMetadataLike },
): ODataSchema;
/** A schema from an entity of an initialised TypeORM data source. */
export function entitySchema<Target>(
  dataSource: { getMetadata(target: Target): EntityMetadataLike },
  entity: NoInfer<Target>,
): ODataSchema;
export function entitySchema(...args: readonly unknown[]): ODataSchema {
  const root = treeOf(args);
  return {
    fields: Object.freeze([...root.children.keys()]),
    has: (path) => !firstMiss(root, path.split('/')),
    validateField: (path) => validatePath(root, path.split('/')),
    validateFilter(text, limits) {
      const tree = parseFilter(text, limits);
      validateTree(root, tree);
      return tree;
    },
    validateOrderBy(text, limits) {
      const items = parseOrderBy(text, limits);
      for (const { expression } of items) validateTree(root, expression);
      return items;
    },
  };
}

interface EntitySource extends Partial<EntityMetadataLike> {
  readonly metadata?: EntityMetadataLike;
  getMetadata?(target: unknown): EntityMetadataLike;
}

function treeOf(args: readonly unknown[]): FieldTree {
  if (args.length === 0 || typeof args[0] === 'string') return treeOfNames(args);
  const source = (args[0] ?? {}) as EntitySource;
  const metadata = source.getMetadata && args[1] ? source.getMetadata(args[1]) : (source.metadata ?? source);
  if (!Array.isArray(metadata.columns) || !Array.isArray(metadata.relations)) {
    throw new TypeError(
      "entitySchema() was given neither field names nor entity metadata. Call it as entitySchema('Id', 'Total'), entitySchema(repository) or entitySchema(dataSource, Order).",
    );
  }
  return treeOfEntity(metadata as EntityMetadataLike);
}
