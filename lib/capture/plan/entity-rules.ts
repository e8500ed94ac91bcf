import type { EntityMetadata, EntityTarget, ObjectLiteral } from 'typeorm';
import { enforce, shape, suggest } from '../../entry/checks.js';
import { AuditSetupError } from '../../entry/errors.js';
import type { StorageRules } from '../../recording/pipeline/row-encoder.js';
import type { Shapers } from '../../recording/pipeline/shaping.js';
import {
  AUDITED_CHECKS,
  HOOK_OF,
  type AuditedOptions,
  type EntityOperation,
  type HookOptions,
} from './audited-options.js';
import { declaredOptions, markedProperties, type FieldMark } from './audited.decorator.js';
import type { ColumnMetadata, RelationMetadata } from './column-kind.js';

/** `@Audited()` for an entity that cannot be decorated, such as an `EntitySchema`. */
export type AuditedEntity = AuditedOptions & { entity: EntityTarget<ObjectLiteral> };

/** The module's options that decide what is captured. */
export interface CaptureOptions {
  /** Audits every entity, decorated or not. */
  auditAll?: boolean;
  /** Audits these entities as if they had `@Audited()` with these options. */
  entities?: readonly AuditedEntity[];
  /** Entity or table names that never give an entry. */
  excludeEntities?: readonly string[];
  /** Property paths or column names that no entity's entries mention. */
  excludeFields?: readonly string[];
}

/** The key under which entries show a column: a foreign key with no property of its own has its relation's. */
export function fieldKey(column: ColumnMetadata): string {
  const relation = column.relationMetadata;
  return column.isVirtual && relation?.joinColumns.length === 1 ? relation.propertyPath : column.propertyPath;
}

/** The entity that owns the table, where several share one. */
export function rootOf(metadata: EntityMetadata): EntityMetadata {
  return metadata.parentEntityMetadata ? rootOf(metadata.parentEntityMetadata) : metadata;
}

/** `a.b.c` gives `a`, `a.b` and `a.b.c`: naming an embedded object names all that is in it. */
function withParents(path: string): string[] {
  const steps = path.split('.');
  return steps.map((_, index) => steps.slice(0, index + 1).join('.'));
}

/** Every name that an option may use for a column. */
export function namesOf(column: ColumnMetadata): string[] {
  const relation = column.relationMetadata?.propertyPath;
  return [...withParents(column.propertyPath), column.databaseName, ...(relation ? [relation] : [])];
}

/** The tables of TypeORM's trees keep these for themselves, partly by raw SQL. */
function isTreeBookkeeping(column: ColumnMetadata): boolean {
  return column.isMaterializedPath || column.isNestedSetLeft || column.isNestedSetRight;
}

/** The paths that carry a mark, in the entity and in the objects embedded in it. */
function markedPaths(metadata: EntityMetadata, mark: FieldMark): string[] {
  const owners = [metadata, ...metadata.childEntityMetadatas];
  return owners.flatMap((owner) => [
    ...markedProperties(owner.target, mark),
    ...owner.allEmbeddeds.flatMap(({ type, propertyPath }) =>
      markedProperties(type, mark).map((property) => `${propertyPath}.${property}`),
    ),
  ]);
}

/** A subclass's options replace its parent's, except that it cannot expose what the parent hides. */
function merge(layers: readonly AuditedOptions[]): AuditedOptions {
  const merged = Object.assign({}, ...layers) as AuditedOptions;
  for (const list of ['exclude', 'mask', 'personal'] as const)
    merged[list] = layers.flatMap((layer) => layer[list] ?? []);
  return merged;
}

/** Everything that the options and decorators say about one entity, worked out once. */
export class EntityRules implements StorageRules {
  /** The `entityType` of its entries. */
  readonly type: string;
  /** Its rows' changes are captured. */
  readonly audited: boolean;
  /** It is in `excludeEntities`, so even custom events on it give no entry. */
  readonly silenced: boolean;
  readonly chained: boolean;
  readonly options: AuditedOptions;
  /** Field keys, and the names of the embedded objects around them. */
  readonly excluded = new Set<string>();
  readonly masked = new Set<string>();
  readonly personal = new Set<string>();
  /** The operations that are enabled. */
  private readonly operations = new Map<EntityOperation, Shapers>();

  constructor(
    readonly metadata: EntityMetadata,
    module: CaptureOptions,
    listed: readonly AuditedOptions[],
    isSecret: (name: string) => boolean,
  ) {
    const declared = declaredOptions(metadata.target);
    const layers = [...declared.map(({ options }) => options), ...listed];
    for (const layer of layers)
      enforce(shape(AUDITED_CHECKS), layer, `@Audited() on ${metadata.name}`, AuditSetupError);
    this.options = merge(layers);
    // Inheriting a name would give the rows of two tables one history.
    const named = [...declared.filter(({ own }) => own).map(({ options }) => options), ...listed];
    this.type = named.findLast(({ name }) => name)?.name ?? metadata.name;
    const names = [metadata.name, metadata.tableName, metadata.tablePath, this.type];
    this.silenced = module.excludeEntities?.some((name) => names.includes(name)) ?? false;
    const hasRows = metadata.tableType === 'regular' || metadata.tableType === 'entity-child';
    this.audited = hasRows && !this.silenced && (layers.length > 0 || module.auditAll === true);
    this.chained = this.options.chain ?? true;
    this.checkFieldNames();
    this.sortFields(module.excludeFields ?? [], isSecret);
    if (this.audited) this.enableOperations();
  }

  /** The user's code for an operation; undefined if the operation is not recorded. */
  shapersFor(operation: EntityOperation): Shapers | undefined {
    return this.operations.get(operation);
  }

  get allShapers(): Shapers[] {
    return [...this.operations.values()];
  }

  /** Many-to-many relations are fields too, though they have no column here. */
  private get links(): RelationMetadata[] {
    return this.metadata.manyToManyRelations;
  }

  private checkFieldNames(): void {
    const { metadata } = this;
    // A base class may name a field of one of its subclasses in the same table.
    const columns = (metadata.parentEntityMetadata ?? metadata).columns.concat(metadata.columns);
    const known = new Set([
      ...columns.flatMap(namesOf),
      ...metadata.relations.map((relation) => relation.propertyPath),
    ]);
    for (const list of ['include', 'exclude', 'mask', 'personal'] as const) {
      const unknown = this.options[list]?.find((name) => !known.has(name));
      if (unknown === undefined) continue;
      throw new AuditSetupError(
        `"${list}" of @Audited() on ${metadata.name} names "${unknown}", which is not one of its fields. ${suggest(unknown, [...known])}`,
      );
    }
  }

  private sortFields(excludeFields: readonly string[], isSecret: (name: string) => boolean): void {
    const { metadata, options } = this;
    const listed = (mark: FieldMark): string[] => [...(options[mark] ?? []), ...markedPaths(metadata, mark)];
    const [exclude, mask, personal] = [
      [...listed('exclude'), ...excludeFields],
      listed('mask'),
      listed('personal'),
    ];
    const sort = (key: string, names: string[], column?: ColumnMetadata): void => {
      const isIn = (list: readonly string[]): boolean => names.some((name) => list.includes(name));
      const hidden =
        column && (isSecret(column.databaseName) || (!column.isSelect && !isTreeBookkeeping(column)));
      if (
        isIn(exclude) ||
        (options.include && !isIn(options.include)) ||
        (column && isTreeBookkeeping(column))
      ) {
        this.excluded.add(key);
      }
      // The values of a custom event may hold the embedded object whole.
      if (isIn(mask) || hidden || isSecret(key)) for (const name of withParents(key)) this.masked.add(name);
      if (isIn(personal)) for (const name of withParents(key)) this.personal.add(name);
    };
    for (const column of metadata.columns) sort(fieldKey(column), namesOf(column), column);
    for (const { propertyPath } of this.links) sort(propertyPath, withParents(propertyPath));
    for (const name of exclude) this.excluded.add(name);
  }

  private enableOperations(): void {
    const { hooks, reads = false, when, describe, customLogger } = this.options;
    for (const operation of Object.keys(HOOK_OF) as EntityOperation[]) {
      const hook = hooks?.[HOOK_OF[operation]] as (HookOptions & Record<string, HookOptions>) | undefined;
      const own = hook?.[operation];
      if (!(own?.enabled ?? hook?.enabled ?? (operation !== 'read' || reads))) continue;
      this.operations.set(operation, {
        when,
        describe,
        customLogger: own?.customLogger ?? hook?.customLogger ?? customLogger,
      });
    }
  }
}
