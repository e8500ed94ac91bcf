import type { EntityManager } from 'typeorm';
import type { Catalog } from '../../capture/plan/catalog.js';
import type { ColumnMetadata } from '../../capture/plan/column-kind.js';
import { keyParts } from '../../capture/plan/entity-id.js';
import type { EntityPlan } from '../../capture/plan/entity-plan.js';
import { fieldKey } from '../../capture/plan/field-keys.js';
import type { Row, TablePlan } from '../../capture/plan/table-plan.js';
import { readByKey } from '../../capture/statements/row-reads.js';
import type { Values } from '../../entry/audit-entry.js';
import { AuditInputError } from '../../entry/errors.js';
import { refuseDoubt } from '../../recording/pipeline/subject.js';
import { dataSourceOf } from '../../storage/database.js';
import type { Connection } from '../../storage/dialect.js';
import type { Person } from './subject-trail.js';

/** The personal columns of an entity, excluded ones included, each once. */
export function personalColumns({ rules }: EntityPlan): ColumnMetadata[] {
  const personal = rules.columns.filter(
    (column) => !column.isVirtualProperty && rules.personal.has(fieldKey(column)),
  );
  return [...new Map(personal.map((column) => [column.databaseName, column])).values()];
}

/** A person's row in the application's table, soft-deleted or not. */
export class LiveRecord {
  readonly table: TablePlan;
  /** The parts of the key, as the entity holds them. */
  private readonly key: unknown[];

  private constructor(
    catalog: Catalog,
    readonly entity: EntityPlan,
    entityId: string,
  ) {
    this.table = catalog.table(entity.rules.metadata.tablePath)!;
    const parts = partsOf(entityId, entity);
    this.key = entity.keyFields.map(({ column }, index) => column.entityValue(parts[index]));
  }

  /** Undefined if the subject names no entity of the data source. */
  static of(
    { catalog }: { catalog: Catalog },
    { types, entityId }: Person,
    call: string,
  ): LiveRecord | undefined {
    const entity = entityId === null ? undefined : catalog.find(types[0]);
    if (entity) refuseDoubt(entity.rules, call);
    return entity && new LiveRecord(catalog, entity, entityId!);
  }

  /** The row's primary key as a condition. */
  get where(): string {
    const { dialect } = this.table;
    const equalities = this.entity.keyFields.map(({ column }, index) => {
      const persisted = column.persisted(this.key[index]);
      const cell = column.cellFor(persisted);
      // MySQL would read "7abc" as the number 7, and so find another person's row.
      if (cell === undefined && (column.kind === 'integer' || column.kind === 'bigint')) return '1 = 0';
      const text = persisted instanceof Date ? dialect.time(persisted.toISOString()) : String(persisted);
      return `${column.name} = ${column.literal(cell ?? text)}`;
    });
    return equalities.join(' AND ');
  }

  /** Locks the row. Undefined if there is none, or it is of another subclass. */
  async lock(connection: Connection): Promise<Row | undefined> {
    const [row] = await readByKey(connection, this.table, this.where);
    const { metadata } = this.entity.rules;
    const actual = row && this.table.entityOf(row).rules.metadata;
    const isOther =
      metadata.parentEntityMetadata &&
      actual !== metadata &&
      !metadata.childEntityMetadatas.includes(actual!);
    return isOther ? undefined : row;
  }

  /** As the application sees them, so after transformers. Null if there is no row. */
  async personalData(manager: EntityManager): Promise<Values | null> {
    const { metadata } = this.entity.rules;
    const columns = personalColumns(this.entity);
    const query = manager.createQueryBuilder().select('1', 'found').from(metadata.target, 'record');
    const { driver } = dataSourceOf(manager);
    columns.forEach(({ databaseName }, index) => query.addSelect(driver.escape(databaseName), `c${index}`));
    const row = await query.withDeleted().where(this.where).getRawOne<Values>();
    if (!row) return null;
    return Object.fromEntries(
      columns.map((column, index) => [
        fieldKey(column),
        driver.prepareHydratedValue(row[`c${index}`], column),
      ]),
    );
  }
}

function partsOf(entityId: string, entity: EntityPlan): unknown[] {
  const { keyFields, rules } = entity;
  const { kind, shape } = keyFields[0]!.column;
  if (keyFields.length === 1 && kind !== 'json' && kind !== 'list' && !shape.isArray) return [entityId];
  const parts = keyParts(entity, entityId);
  if (parts) return parts;
  throw new AuditInputError(
    `${rules.type} has a composite key. Give every part of it: ${keyFields.map(({ key }) => key).join(', ')}.`,
  );
}
