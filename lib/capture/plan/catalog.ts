import type { DataSource, EntityMetadata, EntityTarget, ObjectLiteral } from 'typeorm';
import { AuditSetupError } from '../../entry/errors.js';
import { addTo } from '../../entry/grouping.js';
import type { Recorder } from '../../recording/pipeline/recorder.js';
import type { AuditedOptions } from './audited-options.js';
import type { ColumnMetadata } from './column-kind.js';
import { Column } from './column.js';
import { EntityPlan } from './entity-plan.js';
import { EntityRules, rootOf, type CaptureOptions } from './entity-rules.js';
import { fieldKey } from './field-keys.js';
import { inSeveralTables, separateNamesakes } from './namesakes.js';
import { parentColumns, planParents } from './parents.js';
import type { TableDialect } from './table-dialect.js';
import { TablePlan, type Junction } from './table-plan.js';
import { splitPath, type TenantSchemas } from './tenant-schemas.js';

const CHANGES_CHILDREN = ['CASCADE', 'SET NULL', 'SET DEFAULT', 'DEFAULT'];

function action(declared: string | undefined): string | undefined {
  return declared && CHANGES_CHILDREN.includes(declared.toUpperCase()) ? declared.toUpperCase() : undefined;
}

/** A row is recorded as one entity. Picking one would drop the other's fields, and expose what it hides. */
function refuseRivals(path: string, all: readonly EntityRules[]): void {
  const audited = all.filter((rules) => rules.audited).map(({ metadata }) => metadata);
  const rival = audited.find((metadata) => rootOf(metadata) !== rootOf(audited[0]!));
  if (!rival) return;
  throw new AuditSetupError(
    `${audited[0]!.name} and ${rival.name} are both audited, and share the table "${path}". Name one in excludeEntities: its writes and its columns are then recorded as those of the other.`,
  );
}

/** The plans of all of a data source's entities and tables, computed from its metadata. */
export class Catalog {
  readonly entities = new Map<EntityMetadata, EntityPlan>();
  /** By table path. */
  readonly tables = new Map<string, TablePlan>();
  /** The entities that own a table in which some entity records reads. */
  readonly readRoots = new Set<EntityMetadata>();

  constructor(
    private readonly dataSource: DataSource,
    readonly dialect: TableDialect,
    private readonly options: CaptureOptions,
    private readonly recorder: Recorder,
    readonly schemas: TenantSchemas,
  ) {
    const listed = this.listedOptions();
    const byTable = new Map<string, EntityRules[]>();
    for (const metadata of dataSource.entityMetadatas) {
      const inherited = metadata.parentEntityMetadata
        ? (listed.get(metadata.parentEntityMetadata) ?? [])
        : [];
      const own = [...inherited.map(({ name, ...rest }) => rest), ...(listed.get(metadata) ?? [])];
      const all = byTable.get(metadata.tablePath) ?? [];
      // The entity that owns the table comes first.
      all[metadata.parentEntityMetadata ? 'push' : 'unshift'](
        new EntityRules(metadata, options, own, recorder.isSecret),
      );
      byTable.set(metadata.tablePath, all);
    }
    separateNamesakes([...byTable.values()].flat());
    for (const [path, rules] of byTable) {
      refuseRivals(path, rules);
      for (const each of rules.toSorted((a, b) => Number(a.audited) - Number(b.audited))) each.settle(rules);
      this.tables.set(path, this.planTable(rules));
    }
    for (const table of this.tables.values()) table.junction = this.planJunction(table);
    this.planCascades();
    for (const entity of this.entities.values()) entity.parents = planParents(entity, this.entities);
  }

  /** The plan for a class, an `EntitySchema`, an entity or table name, or an `entityType`. */
  find(target: unknown): EntityPlan | undefined {
    const byType =
      typeof target === 'string' && [...this.entities.values()].find(({ rules }) => rules.type === target);
    if (byType) return byType;
    const entity = target as EntityTarget<ObjectLiteral>;
    return this.dataSource.hasMetadata(entity)
      ? this.entities.get(this.dataSource.getMetadata(entity))
      : undefined;
  }

  /** The entities that a name could mean, if it is no `entityType` and they have different tables. */
  rivalsFor(name: string): EntityPlan[] {
    const all = [...this.entities.values()];
    if (all.some(({ rules }) => rules.type === name)) return [];
    const meant = all.filter(({ rules }) =>
      [rules.wantedType, rules.metadata.name, rules.metadata.tableName].includes(name),
    );
    return inSeveralTables(meant.map(({ rules }) => rules)) ? meant : [];
  }

  /** The `entityType`s under which the entries of an entity and of its subclasses are found. */
  typesOf({ rules }: EntityPlan): string[] {
    const children = rules.metadata.childEntityMetadatas.map((child) => this.entities.get(child)!.rules.type);
    return [...new Set([rules.type, ...children])];
  }

  /** A builder may name a table with its default schema or database, which the metadata leaves out. */
  table(path: string): TablePlan | undefined {
    const home = `${this.dialect.home(this.dataSource) ?? ''}.`;
    return (
      this.tables.get(path) ?? this.tables.get(path.startsWith(home) ? path.slice(home.length) : home + path)
    );
  }

  /** The same for a path that may name any tenant's schema, with that schema. */
  locate(path: string): { table: TablePlan | undefined; schema: string | null } {
    const { schemas } = this;
    const place = splitPath(path);
    const schema = schemas.named(place.schema);
    const own = this.table(path);
    if (own || schema === null)
      return { table: own, schema: own && schemas.of(own) === null ? null : schema };
    const table = this.table(place.table);
    return { table: table && schemas.of(table) !== null ? table : undefined, schema };
  }

  /** The plan of a table whose writes can lead to entries. */
  watched(path: string): TablePlan | undefined {
    const table = this.table(path);
    return table && (table.isRecorded || table.cascades.length > 0) ? table : undefined;
  }

  private listedOptions(): Map<EntityMetadata, AuditedOptions[]> {
    const listed = new Map<EntityMetadata, AuditedOptions[]>();
    this.options.entities?.forEach(({ entity, ...options }, index) => {
      if (!this.dataSource.hasMetadata(entity)) {
        throw new AuditSetupError(
          `entities[${index}] is not an entity of the data source. Add it to the data source's entities, or remove it here.`,
        );
      }
      const metadata = this.dataSource.getMetadata(entity);
      addTo(listed, metadata, options);
    });
    return listed;
  }

  private planTable(all: EntityRules[]): TablePlan {
    const { metadata } =
      all.find((rules) => rules.audited && !rules.metadata.parentEntityMetadata) ?? all[0]!;
    const keys = this.keyColumns(metadata);
    for (const { databaseName } of all.flatMap(parentColumns)) keys.add(databaseName);
    const columns = new Map<string, Column>();
    for (const rules of all) {
      const showsDocs = rules.allShapers.some((shapers) => this.recorder.shapes(shapers));
      for (const column of rules.columns) {
        if (column.isVirtualProperty || columns.has(column.databaseName)) continue;
        const isKey = keys.has(column.databaseName);
        const isShown =
          rules.audited && (showsDocs || !rules.excluded.has(fieldKey(column)) || column.isDeleteDate);
        const isTenant = column.databaseName === rules.tenant?.databaseName;
        if (!isKey && !isShown && !isTenant && !column.isDiscriminator) continue;
        columns.set(column.databaseName, new Column(column, isKey, this.dialect, this.dataSource));
      }
    }
    const asKey = new Map<ColumnMetadata, Column>();
    const table = new TablePlan(
      metadata,
      [...columns.values()],
      this.dialect,
      (column) => {
        if (!asKey.has(column)) asKey.set(column, new Column(column, true, this.dialect, this.dataSource));
        return asKey.get(column)!;
      },
      this.schemas,
    );
    for (const rules of all) {
      const entity = new EntityPlan(rules, table.columns);
      table.entities.push(entity);
      this.entities.set(rules.metadata, entity);
      if (rules.shapersFor('read')) this.readRoots.add(rootOf(rules.metadata));
    }
    return table;
  }

  /** The columns by which rows are found: the primary key, and both ends of foreign keys. */
  private keyColumns(metadata: EntityMetadata): Set<string> {
    const columns = this.dataSource.entityMetadatas.flatMap((other) => [
      ...(other.tablePath === metadata.tablePath
        ? [...other.primaryColumns, ...other.foreignKeys.flatMap((key) => key.columns)]
        : []),
      ...other.foreignKeys
        .filter((key) => key.referencedEntityMetadata.tablePath === metadata.tablePath)
        .flatMap((key) => key.referencedColumns),
    ]);
    return new Set(columns.map((column) => column.databaseName));
  }

  /** A link is one change, so it gets one entry: on the owning side, or on the other if only that is audited. */
  private planJunction(table: TablePlan): Junction | undefined {
    if (table.entities.some(({ rules }) => rules.audited || rules.silenced)) return undefined;
    const relations = this.dataSource.entityMetadatas
      .flatMap((metadata) => metadata.manyToManyRelations)
      .filter((relation) => relation.junctionEntityMetadata?.tablePath === table.metadata.tablePath);
    for (const relation of relations.sort((a, b) => Number(b.isOwning) - Number(a.isOwning))) {
      const subject = this.entities.get(relation.entityMetadata)!;
      const other = this.entities.get(relation.inverseEntityMetadata)!;
      if (!subject.rules.audited) continue;
      const { ownerColumns, inverseColumns } = relation.junctionEntityMetadata!;
      const [own, far] = relation.isOwning ? [ownerColumns, inverseColumns] : [inverseColumns, ownerColumns];
      if (subject.rules.excluded.has(relation.propertyPath)) continue;
      // In the order of the entity's key, which is that of its `entityId`.
      const inKeyOrder = (columns: typeof own, { rules }: EntityPlan): number[] => {
        const rank = (column: (typeof own)[number]): number =>
          rules.metadata.primaryColumns.findIndex(
            (key) => key.databaseName === column.referencedColumn?.databaseName,
          );
        return table.positions([...columns].sort((a, b) => rank(a) - rank(b)));
      };
      return {
        subject,
        other,
        key: relation.propertyPath,
        subjectColumns: inKeyOrder(own, subject),
        otherColumns: inKeyOrder(far, other),
      };
    }
    return undefined;
  }

  private planCascades(): void {
    const seen = new Set<string>();
    for (const metadata of this.dataSource.entityMetadatas) {
      const child = this.tables.get(metadata.tablePath)!;
      for (const key of metadata.foreignKeys) {
        const parent = this.tables.get(key.referencedEntityMetadata.tablePath);
        const [onDelete, onUpdate] = [action(key.onDelete), action(key.onUpdate)];
        const childColumns = child.positions(key.columns);
        // Each entity of an inheritance tree repeats the keys of the table.
        const name = JSON.stringify([child.path, parent?.path, childColumns]);
        if (!parent || !(onDelete ?? onUpdate) || seen.has(name)) continue;
        seen.add(name);
        parent.cascades.push({
          child,
          childColumns,
          parentColumns: parent.positions(key.referencedColumns),
          onDelete,
          onUpdate,
        });
      }
    }
    const leadsToEntries = new Set([...this.tables.values()].filter((table) => table.isRecorded));
    for (let size = 0; size < leadsToEntries.size;) {
      size = leadsToEntries.size;
      for (const table of this.tables.values()) {
        if (table.cascades.some(({ child }) => leadsToEntries.has(child))) leadsToEntries.add(table);
      }
    }
    for (const table of this.tables.values()) {
      table.cascades = table.cascades.filter(({ child }) => leadsToEntries.has(child));
    }
  }
}
