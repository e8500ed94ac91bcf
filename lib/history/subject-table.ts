import type { Catalog } from '../capture/plan/catalog.js';
import type { EntityPlan } from '../capture/plan/entity-plan.js';
import type { Junction, Row, TablePlan } from '../capture/plan/table-plan.js';
import type { AuditEntry, Values } from '../entry/audit-entry.js';
import { AuditInputError } from '../entry/errors.js';
import { refuseDoubt, type Subjects } from '../recording/pipeline/subject.js';
import type { Connection } from '../storage/dialect.js';
import type { RecordChanges } from '../storage/search/record-changes.js';
import { isOmitted } from './markers.js';
import type { LinkKeys } from './step.js';
import { Tenancy, type TenancyParts } from './tenancy.js';
import type { TenantQuestion } from './tenant-place.js';
import { auditedTypes, nearType } from './type-names.js';

/** A many-to-many table whose rows are recorded as changes of the entity. */
export type LinkTable = TablePlan & { junction: Junction };

/** An entity, with the table and the links that its entries are about. */
export class SubjectTable {
  readonly table: TablePlan;
  /** Of every entity in the table: a subclass's links are recorded under the class that declares them. */
  readonly types: string[];
  readonly linkKeys: LinkKeys;
  /** Set once it is known whose rows a call means. */
  tenancy: Tenancy | undefined;
  /** The call goes through the schemas of all tenants, and this is one of them. */
  isOneOfSchemas = false;
  private readonly ownTypes: string[];
  private readonly links: LinkTable[];

  constructor(
    catalog: Catalog,
    readonly entity: EntityPlan,
  ) {
    const table = (this.table = catalog.table(entity.rules.metadata.tablePath)!);
    this.types = [...new Set(table.entities.map(({ rules }) => rules.type))];
    this.ownTypes = catalog.typesOf(entity);
    this.links = [...catalog.tables.values()].filter(
      (each): each is LinkTable =>
        each.junction !== undefined && table.entities.includes(each.junction.subject),
    );
    this.linkKeys = new Map(
      this.links.map(({ junction, metadata, columns }) => {
        const { databaseName } = columns[junction.subjectColumns[0]!]!.metadata;
        const isBound = metadata.foreignKeys.some(({ columnNames }) => columnNames.includes(databaseName));
        return [junction.key, isBound ? 'row' : 'key'];
      }),
    );
  }

  /** Keeps all that is read or written through this to one tenant. */
  async keepTo(
    parts: TenancyParts,
    connection: Connection,
    question: Omit<TenantQuestion, 'table' | 'types'>,
  ): Promise<Tenancy> {
    const tenancy = await Tenancy.find(parts, connection, {
      ...question,
      table: this.table,
      types: this.types,
    });
    return (this.tenancy = tenancy);
  }

  /** The changes that can be relied on for how a record stood at a time, or stands now. */
  async reliable(changes: RecordChanges, time?: number): Promise<RecordChanges> {
    const isLight = this.types.some((type) => this.classOf(type)?.rules.chained === false);
    return isLight ? changes.withoutOutdated(time) : changes;
  }

  /** The entry with its fields under the names that they have today. */
  renamed(entry: AuditEntry): AuditEntry {
    const { rules } = this.table.entities.find((each) => each.rules.type === entry.entityType) ?? this.entity;
    const rename = (values: Values | null): Values | null => {
      if (!values || isOmitted(values)) return values;
      const members = Object.entries(values).map(([key, value]): [string, unknown] => {
        const now = rules.currentName(key);
        // An entry that has both is from a time when they were two fields.
        return [Object.hasOwn(values, now) ? key : now, value];
      });
      return Object.fromEntries(members);
    };
    return { ...entry, oldValues: rename(entry.oldValues), newValues: rename(entry.newValues) };
  }

  /** The entity itself or one of its subclasses; undefined for another class in the table. */
  classOf(type: string | null | undefined): EntityPlan | undefined {
    if (!type) return this.entity;
    return this.ownTypes.includes(type)
      ? this.table.entities.find(({ rules }) => rules.type === type)
      : undefined;
  }

  linksOf({ rules }: EntityPlan): LinkTable[] {
    const own = rules.metadata.manyToManyRelations.map(({ propertyPath }) => propertyPath);
    return this.links.filter(({ junction }) => own.includes(junction.key));
  }

  /** Each many-to-many table, with those of the rows whose class has the relation. */
  linksByTable(rows: ReadonlyMap<string, Row>): [LinkTable, Map<string, Row>][] {
    return this.links.flatMap((table) => {
      const owners = [...rows].filter(([, row]) => this.linksOf(this.table.entityOf(row)).includes(table));
      return owners.length ? [[table, new Map(owners)]] : [];
    });
  }
}

/** For the calls that read or write the entity's own table. */
export function auditedTable(
  { catalog, subjects }: { catalog: Catalog; subjects: Subjects },
  target: unknown,
  call: string,
): SubjectTable {
  const location = subjects.locate(target);
  refuseDoubt(location, call);
  const [type] = location.types;
  const entity = catalog.find(type);
  if (!entity) {
    throw new AuditInputError(
      `${call}() needs an entity of the data source, and "${type}" is none. ${nearType(type!, auditedTypes(catalog)) || 'Give its class.'}`,
    );
  }
  refuseDoubt(entity.rules, call);
  const subject = new SubjectTable(catalog, entity);
  if (subject.table.entities.some(({ rules }) => rules.audited && subject.classOf(rules.type)))
    return subject;
  throw new AuditInputError(`${call}() needs an audited entity, and ${type} is not. Add @Audited() to it.`);
}
