import type { EntityMetadata, EntityTarget, ObjectLiteral } from 'typeorm';
import { enforce, shape, suggest } from '../../entry/checks.js';
import { AuditSetupError } from '../../entry/errors.js';
import type { StorageRules } from '../../recording/pipeline/row-encoder.js';
import { columnJudge, type ColumnFacts, type Verdict } from '../../recording/pipeline/secret-columns.js';
import type { RedactOption } from '../../recording/pipeline/secret-names.js';
import type { Shapers } from '../../recording/pipeline/shaping.js';
import { dataSourceOf } from '../../storage/database.js';
import {
  AUDITED_CHECKS,
  HOOK_OF,
  type AuditedOptions,
  type EntityOperation,
  type HookOptions,
} from './audited-options.js';
import { declaredOptions, markedProperties, type FieldMark } from './audited.decorator.js';
import { columnKind, typeName, type ColumnMetadata, type RelationMetadata } from './column-kind.js';
import { fieldKey, namesOf, underKey, withParents } from './field-keys.js';
import { renamingOf, type Renaming } from './former-names.js';
import { tenantColumn } from './tenant-column.js';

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
  /** More names to mask, or changes to the defaults. */
  redact?: RedactOption;
}

/** The entity that owns the table, where several share one. */
export function rootOf(metadata: EntityMetadata): EntityMetadata {
  return metadata.parentEntityMetadata ? rootOf(metadata.parentEntityMetadata) : metadata;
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
  merged.formerNames = Object.assign({}, ...layers.map((layer) => layer.formerNames)) as object;
  return merged;
}

/** Everything that the options and decorators say about one entity, worked out once. */
export class EntityRules implements StorageRules {
  /** The `entityType` of its entries: `wantedType`, unless a namesake wants that too. */
  type: string;
  readonly wantedType: string;
  /** The type comes from the `name` option. */
  readonly isNamed: boolean;
  /** The type under which older entries may be its own or a namesake's. */
  sharedType: string | undefined;
  /** Why its entries cannot be told from those of another table, with the fix. */
  doubt: string | undefined;
  /** Its own columns, and those that only an entity which is not audited maps in its table. */
  readonly columns: ColumnMetadata[];
  currentName: Renaming = (key) => key;
  /** The column that names a row's tenant. */
  readonly tenant: ColumnMetadata | undefined;
  /** Its rows' changes are captured. */
  readonly audited: boolean;
  /** It is a view that would be audited if it had a primary column. */
  readonly lacksKey: boolean;
  /** It is in `excludeEntities`, so even custom events on it give no entry. */
  readonly silenced: boolean;
  readonly chained: boolean;
  readonly options: AuditedOptions;
  /** Field keys, and the names of the embedded objects around them. */
  readonly excluded = new Set<string>();
  readonly masked = new Set<string>();
  readonly personal = new Set<string>();
  readonly harmless = new Set<string>();
  /** The fields that are recorded in clear, though their names may mean a secret. */
  readonly doubtful = new Set<string>();
  /** The operations that are enabled. */
  private readonly operations = new Map<EntityOperation, Shapers>();

  constructor(
    readonly metadata: EntityMetadata,
    private readonly module: CaptureOptions,
    listed: readonly AuditedOptions[],
    readonly isSecret: (name: string) => boolean,
  ) {
    const declared = declaredOptions(metadata.target);
    const layers = [...declared.map(({ options }) => options), ...listed];
    for (const layer of layers)
      enforce(shape(AUDITED_CHECKS), layer, `@Audited() on ${metadata.name}`, AuditSetupError);
    this.options = merge(layers);
    // Inheriting a name would give the rows of two tables one history.
    const named = [...declared.filter(({ own }) => own).map(({ options }) => options), ...listed];
    const given = named.findLast(({ name }) => name)?.name;
    this.isNamed = given !== undefined;
    // A minifier may leave a class no name at all.
    this.type = this.wantedType = given ?? (metadata.name || metadata.tableName);
    this.columns = [...metadata.columns];
    const names = [metadata.name, metadata.tableName, metadata.tablePath, this.type];
    this.silenced = module.excludeEntities?.some((name) => names.includes(name)) ?? false;
    const hasRows = metadata.tableType === 'regular' || metadata.tableType === 'entity-child';
    // Most views are never written, so `auditAll` leaves them out.
    const isView = metadata.tableType === 'view' && layers.length > 0 && !this.silenced;
    this.lacksKey = isView && !metadata.primaryColumns.length;
    this.audited = isView
      ? !this.lacksKey
      : hasRows && !this.silenced && (layers.length > 0 || module.auditAll === true);
    this.chained = this.options.chain ?? true;
    this.tenant = tenantColumn(metadata, this.options.tenant);
    if (this.audited) this.enableOperations();
  }

  /** Completes the rules. An audited entity comes after the others of its table, whose columns it takes on. */
  settle(table: readonly EntityRules[]): void {
    const root = rootOf(this.metadata);
    const lenders = this.audited ? table.filter(({ metadata }) => rootOf(metadata) !== root) : [];
    const known = new Set(root.columns.map(({ databaseName }) => databaseName));
    for (const lender of lenders) {
      for (const column of lender.columns) {
        if (column.isVirtualProperty || known.size === known.add(column.databaseName).size) continue;
        this.borrow(column, lender);
      }
    }
    this.checkFieldNames();
    this.sortFields();
    const links = this.links.map(({ propertyPath }) => propertyPath);
    this.currentName = renamingOf(this.metadata.name, this.columns, links, this.options.formerNames);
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

  /** The column stays as hidden as its own entity has it. */
  private borrow(column: ColumnMetadata, lender: EntityRules): void {
    const theirs = fieldKey(column);
    const isTaken = this.columns.some((own) => fieldKey(own) === theirs);
    const key = isTaken ? `${lender.wantedType}.${theirs}` : theirs;
    this.columns.push(isTaken ? underKey(column, key) : column);
    for (const list of ['excluded', 'masked', 'personal'] as const) {
      if (lender[list].has(theirs)) this[list].add(key);
    }
  }

  private judgeColumns(): Verdict[] {
    const { metadata } = this;
    const facts = this.columns.map((column): ColumnFacts => {
      const kind = columnKind(typeName(column, dataSourceOf(metadata)));
      const isText = ['text', 'binary', 'json', 'list'].includes(kind);
      return {
        key: fieldKey(column),
        databaseName: column.databaseName,
        holds: isText ? 'text' : kind === 'integer' || kind === 'bigint' ? 'integer' : 'other',
        isKey: column.isPrimary || column.referencedColumn !== undefined,
      };
    });
    return columnJudge(this.module.redact)([this.wantedType, metadata.name, metadata.tableName], facts);
  }

  private checkFieldNames(): void {
    const { metadata } = this;
    // A base class may name a field of one of its subclasses in the same table.
    const columns = (metadata.parentEntityMetadata ?? metadata).columns.concat(this.columns);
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

  private sortFields(): void {
    const { excludeFields = [] } = this.module;
    const { metadata, options } = this;
    const listed = (mark: FieldMark): string[] => [...(options[mark] ?? []), ...markedPaths(metadata, mark)];
    const [exclude, mask, personal] = [
      [...listed('exclude'), ...excludeFields],
      listed('mask'),
      listed('personal'),
    ];
    const sort = (key: string, names: string[], verdict: Verdict, column?: ColumnMetadata): void => {
      const isIn = (list: readonly string[]): boolean => names.some((name) => list.includes(name));
      const hidden = verdict === 'secret' || (column && !column.isSelect && !isTreeBookkeeping(column));
      if (
        isIn(exclude) ||
        (options.include && !isIn(options.include)) ||
        (column && isTreeBookkeeping(column))
      ) {
        this.excluded.add(key);
      }
      // The values of a custom event may hold the embedded object whole.
      if (isIn(mask) || hidden) for (const name of withParents(key)) this.masked.add(name);
      if (isIn(personal)) for (const name of withParents(key)) this.personal.add(name);
      if (verdict === 'harmless') this.harmless.add(key);
      if (verdict === 'doubtful' && !this.masked.has(key) && !this.excluded.has(key)) this.doubtful.add(key);
    };
    const verdicts = this.judgeColumns();
    this.columns.forEach((column, at) => sort(fieldKey(column), namesOf(column), verdicts[at], column));
    for (const { propertyPath } of this.links)
      sort(propertyPath, withParents(propertyPath), this.isSecret(propertyPath) ? 'secret' : undefined);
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
