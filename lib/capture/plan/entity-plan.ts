import { idText } from '../../context/actor.js';
import { REDACTED, type Values } from '../../entry/audit-entry.js';
import { isRecord } from '../../entry/checks.js';
import { AuditInputError, messageOf } from '../../entry/errors.js';
import { JsonText } from '../../entry/json-text.js';
import { isPairName, isPairValue, namesSecret } from '../../recording/pipeline/secret-names.js';
import type { Cell } from '../../storage/dialect.js';
import type { ColumnMetadata } from './column-kind.js';
import type { Column } from './column.js';
import { entityIdText } from './entity-id.js';
import type { EntityRules } from './entity-rules.js';
import { fieldKey } from './field-keys.js';

/** A column as entries show it. */
export interface Field {
  key: string;
  column: Column;
  /** Its position in a row of the table's plan. */
  at: number;
  /** The update date and the version: a change of these alone gives no entry. */
  automatic: boolean;
}

/** One of the relations that `parents` names. */
export interface ParentLink {
  relation: string;
  /** The entity that owns the parent's table. */
  parent: EntityPlan;
  /** The foreign key, in the order of the parent's primary key. */
  fields: Field[];
}

/** A foreign key that has no property of its own. */
function isRelationOnly({ isVirtual, relationMetadata }: ColumnMetadata): boolean {
  return isVirtual && relationMetadata !== undefined;
}

/** A part of a key as an entry shows it. The cell of an array is JSON. */
function partValue(column: Column, part: unknown): unknown {
  const isArray = column.shape.isArray && Array.isArray(part);
  return isArray ? column.decode(JSON.stringify(column.persisted(part))) : column.keyValue(part);
}

/** Puts a column's value where the entity would have it. */
export function place(doc: Values, column: ColumnMetadata, value: unknown): void {
  const { propertyPath } = value === null && isRelationOnly(column) ? column.relationMetadata! : column;
  const [owner, name] = slot(doc, propertyPath);
  owner[name] = value;
}

/** The same for a value that is made when it is first read. */
function placeLazily(doc: Values, column: ColumnMetadata, make: () => unknown): void {
  const [owner, name] = slot(doc, column.propertyPath);
  const set = (value: unknown): unknown =>
    Object.defineProperty(owner, name, { value, writable: true })[name];
  Object.defineProperty(owner, name, { get: () => set(make()), set, enumerable: true, configurable: true });
}

function slot(doc: Values, propertyPath: string): [owner: Values, name: string] {
  const steps = propertyPath.split('.');
  return [steps.slice(0, -1).reduce((object, step) => (object[step] ??= {}) as Values, doc), steps.at(-1)!];
}

/** How the rows of one entity become the values of entries. */
export class EntityPlan {
  /** The columns that are read, excluded ones included. */
  readonly readFields: Field[];
  /** The fields that entries mention. */
  readonly fields: Field[];
  readonly keyFields: Field[];
  /** Set once all entities have their plans. */
  parents: ParentLink[] = [];
  readonly deleteDate: Field | undefined;
  readonly tenant: Field | undefined;
  /** In a table of settings, what one column holds is named by another. */
  private readonly pair: { names: Field[]; values: Field[] } | undefined;

  /** `columns` are those of the table's plan. */
  constructor(
    readonly rules: EntityRules,
    columns: readonly Column[],
  ) {
    const { metadata } = rules;
    const fields = new Map<string, Field>();
    for (const own of rules.columns) {
      const at = columns.findIndex((column) => column.metadata.databaseName === own.databaseName);
      if (at < 0 || own.isVirtualProperty || fields.has(own.databaseName)) continue;
      const automatic = own.isUpdateDate || own.isVersion;
      fields.set(own.databaseName, { key: fieldKey(own), column: columns[at]!, at, automatic });
    }
    this.readFields = [...fields.values()];
    this.fields = this.readFields.filter((field) => !rules.excluded.has(field.key));
    this.keyFields = metadata.primaryColumns.map((column) => fields.get(column.databaseName)!);
    this.deleteDate = metadata.deleteDateColumn && fields.get(metadata.deleteDateColumn.databaseName);
    this.tenant = rules.tenant && fields.get(rules.tenant.databaseName);
    const names = this.readFields.filter(({ key }) => isPairName(key));
    const values = this.fields.filter(({ key }) => isPairValue(key) && !rules.harmless.has(key));
    this.pair = names.length && values.length ? { names, values } : undefined;
  }

  /** Whether only another entity of the table has a property for the column. */
  isBorrowed({ metadata }: Column): boolean {
    const { columns, metadata: own } = this.rules;
    return columns.length > own.columns.length && !own.findColumnWithDatabaseName(metadata.databaseName);
  }

  entityId(row: readonly Cell[]): string {
    return entityIdText(
      this.keyFields,
      this.keyFields.map(({ column, at }) => column.decode(row[at]!)),
    );
  }

  /** The tenant that a row names. Undefined if the entity has no column for that, or the row lacks it. */
  tenantOf(row: readonly Cell[]): string | null | undefined {
    const { tenant } = this;
    const cell = tenant && row[tenant.at];
    return cell === undefined || cell === null
      ? cell
      : entityIdText([tenant!], [tenant!.column.decode(cell)]);
  }

  /** The same for a value of that column as the entity holds it. */
  tenantFor(value: unknown): string | null | undefined {
    const { tenant } = this;
    if (!tenant || value === undefined) return undefined;
    return value === null ? null : entityIdText([tenant], [tenant.column.keyValue(value)]);
  }

  /** Large JSON stays a `JsonText`. */
  values(row: readonly Cell[], fields: readonly Field[] = this.fields): Values {
    const values: Values = {};
    for (const { key, column, at } of fields) values[key] = column.decodeLazily(row[at]!);
    if (this.pair?.names.some(({ at }) => namesSecret(row[at], this.rules.isSecret))) {
      for (const { key } of this.pair.values) if (key in values) values[key] = REDACTED;
    }
    return values;
  }

  /** The row as a plain object in the shape of the entity. */
  doc(row: readonly Cell[], fields: readonly Field[] = this.readFields): Values {
    const doc: Values = {};
    for (const { column, at } of fields) {
      if (this.isBorrowed(column)) continue;
      if (row[at] === undefined) continue;
      const isEmpty = row[at] === null && isRelationOnly(column.metadata);
      const value = column.decodeLazily(row[at]);
      if (value instanceof JsonText)
        placeLazily(doc, column.metadata, () => column.entityValue(value.toJSON()));
      else place(doc, column.metadata, isEmpty ? null : column.entityValue(value));
    }
    return doc;
  }

  /**
   * The `entityId` for an id as the application writes it: a value, an entity, or a composite key's parts.
   * An entry's own `entityId` will do too; `byName` says that the entity was named as an entry names it.
   */
  entityIdFor(id: unknown, byName = false): string {
    const { keyFields, rules } = this;
    // A string is taken for the id of a composite key as an entry gives it.
    if (typeof id === 'string' && keyFields.length > 1) return id;
    const only = keyFields.length === 1 ? keyFields[0]!.column : undefined;
    const isCompound =
      only !== undefined && (only.kind === 'json' || only.kind === 'list' || only.shape.isArray);
    if (isCompound && typeof id === 'string' && !only.metadata.transformer) return id;
    if (only?.metadata.transformer && (typeof id === 'string' || typeof id === 'number')) {
      if (only.isStoredKey(id, byName && typeof id === 'string')) return String(id);
    }
    const isMap =
      isRecord(id) &&
      !ArrayBuffer.isView(id) &&
      keyFields[0]!.column.metadata.propertyPath.split('.')[0]! in id;
    const parts = keyFields.map(({ column }, index): unknown => {
      // A list of one is the parts of the key, unless the key is a list and that one is none.
      if (Array.isArray(id))
        return isCompound && (id.length !== 1 || (only.kind !== 'json' && !Array.isArray(id[0])))
          ? id
          : id[index];
      return isMap || (isRecord(id) && keyFields.length > 1)
        ? column.metadata.getEntityValue(id)
        : index
          ? undefined
          : id;
    });
    const absent = keyFields.find(({ column }, index) => {
      const part = parts[index];
      return (
        part === undefined ||
        part === null ||
        (!column.metadata.transformer &&
          column.kind !== 'json' &&
          !column.shape.isArray &&
          typeof part === 'object' &&
          idText(part) === '[object Object]')
      );
    });
    if (absent) {
      throw new AuditInputError(
        `The ${rules.type} has no "${absent.key}". Save it first, or give every part of its key: ${keyFields.map(({ key }) => key).join(', ')}.`,
      );
    }
    try {
      return entityIdText(
        keyFields,
        keyFields.map(({ column }, index) => partValue(column, parts[index])),
      );
    } catch (error) {
      throw new AuditInputError(
        `The id is no key of ${rules.type}: ${messageOf(error)}. Give it as the entity holds it, or as an entry's entityId.`,
        { cause: error },
      );
    }
  }
}
