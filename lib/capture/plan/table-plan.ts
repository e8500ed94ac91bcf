import type { EntityMetadata } from 'typeorm';
import type { Cell, Dialect } from '../../storage/dialect.js';
import type { ColumnMetadata } from './column-kind.js';
import type { Column } from './column.js';
import type { EntityPlan } from './entity-plan.js';
import type { TableAccess, TableDialect } from './table-dialect.js';
import type { TenantSchemas } from './tenant-schemas.js';

/** A row as the database holds it: one cell for each of its plan's columns. */
export type Row = Cell[];

/** Rows to a statement: below SQLite's limit on the depth of an expression, and MariaDB's for IN lists. */
export const BATCH_ROWS = 500;

/** A foreign key through which the database changes a child's rows by itself. */
export interface Cascade {
  child: TablePlan;
  childColumns: number[];
  parentColumns: number[];
  onDelete: string | undefined;
  onUpdate: string | undefined;
}

/** How the rows of a many-to-many table read as changes of the entity on one side. */
export interface Junction {
  subject: EntityPlan;
  other: EntityPlan;
  /** The relation's name on the subject. */
  key: string;
  subjectColumns: number[];
  otherColumns: number[];
}

/** What to read from one table when a statement touches it. */
export class TablePlan {
  /** Quoted. */
  readonly path: string;
  /** The positions of the primary key. */
  readonly key: number[];
  /** The entities that live in the table; more than one with single-table inheritance. */
  readonly entities: EntityPlan[] = [];
  junction: Junction | undefined;
  /** Only those that lead to a table with entries. */
  cascades: Cascade[] = [];
  /** The columns as a select list. */
  readonly selectList: string;
  /** The quoted names of the columns that have a colon, which TypeORM could take for the start of a parameter. */
  readonly namesWithColon: string[];
  /** The primary key, and the unique constraints and indexes. */
  readonly uniqueKeys: ColumnMetadata[][];
  /** What the database says of the table, if that is known. */
  access: TableAccess | undefined;
  /** The positions of the columns that cannot be read. */
  readonly unread: readonly number[] = [];
  /** The plan as the entities declare it, from which `seenWith` makes others. */
  readonly declared: TablePlan = this;
  private readonly discriminator: number;

  constructor(
    readonly metadata: EntityMetadata,
    readonly columns: readonly Column[],
    readonly dialect: TableDialect,
    /** A column as part of a key, whether or not it is read. */
    readonly keyColumn: (metadata: ColumnMetadata) => Column,
    readonly schemas: TenantSchemas,
  ) {
    const declared = [metadata, ...metadata.childEntityMetadatas].flatMap(({ uniques, indices }) => [
      ...uniques,
      ...indices.filter((index) => index.isUnique),
    ]);
    this.uniqueKeys = [
      metadata.primaryColumns,
      ...declared.map((key) => key.columns).filter((key) => key.length),
    ];
    this.path = quotedPath(metadata, dialect);
    this.key = this.positions(metadata.primaryColumns);
    this.selectList = columns.map((column) => column.read()).join(', ');
    this.namesWithColon = columns.map(({ name }) => name).filter((name) => name.includes(':'));
    this.discriminator = this.position(metadata.discriminatorColumn?.databaseName);
  }

  /** Whether its own rows give entries. If not, it is watched only for its cascades. */
  get isRecorded(): boolean {
    return this.junction !== undefined || this.entities.some((entity) => entity.rules.audited);
  }

  /** As `selectList`, with null for all but the primary key. */
  get keyList(): string {
    return this.columns.map((column, at) => (this.key.includes(at) ? column.read() : 'NULL')).join(', ');
  }

  /** The plan for one who has this access. */
  seenWith(access: TableAccess | undefined): TablePlan {
    const unread = [...this.columns.keys()].filter(
      (at) => access && access.typeOf(this.columns[at]!) === undefined,
    );
    const columns = this.columns.map((column, at) => (unread.includes(at) ? column.unread() : column));
    const selectList = columns.map((column) => column.read()).join(', ');
    return Object.assign(Object.create(this) as TablePlan, { access, unread, columns, selectList });
  }

  /** The plan for the table of this name in a tenant's schema. */
  in(schema: string | null): TablePlan {
    if (schema === null) return this;
    const path = [schema, this.metadata.tableName].map((name) => this.dialect.quote(name)).join('.');
    return Object.assign(Object.create(this) as TablePlan, { path });
  }

  /** The lock that such a write would take, or the best that the user may. `isWritten`: the statement names this table. */
  lock(purpose: 'update' | 'delete', isWritten = false): string {
    const locks = this.access?.locks ?? 'any';
    return this.dialect.lock(locks === 'any' || (locks === 'written' && isWritten) ? purpose : 'read');
  }

  /** The SELECT of all rows that meet a condition. */
  select(condition: string, lock = '', list = this.selectList): string {
    return `SELECT ${list} FROM ${this.path} WHERE ${condition}${this.dialect.allRows}${lock}`;
  }

  /** -1 if the column is not read. */
  position(databaseName: string | undefined): number {
    return this.columns.findIndex((column) => column.metadata.databaseName === databaseName);
  }

  positions(columns: readonly { databaseName: string }[]): number[] {
    return columns.map((column) => this.position(column.databaseName));
  }

  entityOf(row: Row): EntityPlan {
    const { entities, discriminator } = this;
    if (discriminator < 0) return entities.find((entity) => entity.rules.audited) ?? entities[0]!;
    const kind = String(row[discriminator]);
    return entities.find(({ rules }) => String(rules.metadata.discriminatorValue) === kind) ?? entities[0]!;
  }

  /** Equal for the same row, and for no other. */
  identity(row: Row, positions: readonly number[] = this.key): string {
    return positions.length === 1
      ? String(row[positions[0]!])
      : JSON.stringify(positions.map((at) => String(row[at])));
  }

  /** The condition that the columns at `positions` hold one of these tuples. */
  matching(positions: readonly number[], tuples: readonly Cell[][]): string {
    if (!tuples.length) return '1 = 0';
    const columns = positions.map((at) => this.columns[at]!);
    if (columns.length === 1 && tuples.every(([cell]) => cell !== null)) {
      return `${columns[0]!.name} IN (${tuples.map(([cell]) => columns[0]!.literal(cell!)).join(', ')})`;
    }
    const equalities = (tuple: Cell[]): string[] =>
      columns.map(
        (column, index) =>
          `${column.name} ${tuple[index] === null ? 'IS' : '='} ${column.literal(tuple[index]!)}`,
      );
    return tuples.map((tuple) => `(${equalities(tuple).join(' AND ')})`).join(' OR ');
  }

  matchingKeys(rows: readonly Row[]): string {
    return this.matching(
      this.key,
      rows.map((row) => pick(row, this.key)),
    );
  }
}

export function pick(row: Row, positions: readonly number[]): Cell[] {
  return positions.map((at) => row[at]!);
}

/** An entity's table as SQL, with its schema or database. */
export function quotedPath({ tablePath }: EntityMetadata, dialect: Dialect): string {
  const steps = tablePath.split('.');
  return steps.map((step) => dialect.quote(step)).join('.');
}
