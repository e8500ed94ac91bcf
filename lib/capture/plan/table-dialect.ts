import type { DataSource } from 'typeorm';
import type { Connection, Dialect } from '../../storage/dialect.js';
import type { ColumnShape } from './column-kind.js';

/** A table as far as the database can be asked about it. */
export interface NamedTable {
  /** Quoted. */
  path: string;
  metadata: { tablePath: string };
}

/** What the database says of a table, to the user who asked. */
export interface TableAccess {
  /** The type of a column in the database's words; undefined if it is not there, or may not be read. */
  typeOf(column: { metadata: { databaseName: string } }): string | undefined;
  /** The names of the columns of each unique index, where capture has a use for them. */
  uniqueKeys?: (string | null)[][];
  isView?: boolean;
  /** A rule or a trigger stands in for its writes, which therefore neither count nor return their rows. */
  isDiverted?: boolean;
  /** Whether rows can be locked by a SELECT. With `written`, that takes a statement that may change them itself. */
  locks: 'any' | 'written' | 'none';
  /** Row-level security applies. */
  hidesRows?: boolean;
  /** It is turned on, and so may apply to another role on this connection. */
  hasPolicies?: boolean;
  /** Every writer may read the same columns. */
  isSteady: boolean;
}

/** A table or view that has the name of an entity's, in any schema. */
export interface Namesake {
  schema: string;
  table: string;
  columns: string[];
  hasRows: boolean;
  isWritable: boolean;
  /** Its schema has audit tables. */
  hasTrail: boolean;
}

/** For a database in which a search path decides which schema a table's name means. */
export interface SchemaDialect {
  /** An expression for the quoted name of the schema that this connection finds a table in. */
  of(path: string): string;
  unquote(name: string): string;
  /** Whether every database has the schema, so that it is no tenant's. */
  isCommon(schema: string): boolean;
  searchPath(connection: Connection): Promise<string[]>;
  /** Matches a statement that sets the search path. */
  readonly choosing: RegExp;
  /** The schemas that such a statement has named, whether they exist or not. */
  chosen(connection: Connection): Promise<string[]>;
  /** `logs` is the name of the table of entries. */
  namesakes(connection: Connection, names: readonly string[], logs: string): Promise<Namesake[]>;
  /** Runs `work` with a schema ahead of the search path. Outside a transaction, `work` can only read. */
  within<T>(connection: Connection, schema: string, work: () => Promise<T>): Promise<T>;
}

/** Everything in which the databases differ for reading and writing the application's tables. */
export interface TableDialect extends Dialect {
  /** The schema or database that the metadata leaves out of a table's path. */
  home(dataSource: DataSource): string | undefined;
  /** The zone in which the driver reads a time that is stored without one; '' is local time. */
  zone(dataSource: DataSource): string;
  readonly schemas?: SchemaDialect;
  readonly hasArrays: boolean;
  /** The expression that reads a value in a form which no setting of the driver or the session alters. */
  read(shape: ColumnShape, value: string): string;
  /** Whether `read` gives a number of single precision with the digits of a double. */
  widens?(shape: ColumnShape): boolean;
  /** The text that the database takes for a cell, where that is not the cell itself. */
  input?(shape: ColumnShape, cell: string): string;
  /** The cell that storing this would give; undefined if only the database can tell. */
  cell(shape: ColumnShape, given: string | boolean): string | undefined;
  /** The same for bytes, where that is not their hex. */
  bytesCell?(shape: ColumnShape, hex: string): string | undefined;
  /** Whether a `uuid` column keeps its values in lower case. */
  readonly foldsUuids?: boolean;
  bytes(hex: string): string;
  truth(value: boolean): string;
  /** A value's text as SQL, for the types that do not take it as a string. `bind` gives that string. */
  fromText?(shape: ColumnShape, text: string, bind: () => string): string | undefined;
  /** An entry's time as SQL, for the types that depend on the session's zone. `wallClock` is what the driver would write. */
  fromInstant?(shape: ColumnShape, iso: string, wallClock: string): string;
  /** Whether comparing the column with this text would be an error, which may end the transaction. */
  refuses?(shape: ColumnShape, text: string): boolean;
  /** The condition that a time column holds the millisecond at `from`, if that is not a range. */
  atMillisecond?(column: string, from: string): string;
  /** A key column in a form that sorts as it compares. */
  sortable?(shape: ColumnShape, value: string): string;
  /** What lets an INSERT give a value to a generated key. */
  readonly overriding: string;
  /** A value as a column of this type would keep it, for the types that round or respell. */
  stored?(type: string, value: string): string | undefined;
  /** What makes a SELECT take the lock that such a write would, or `read` rows that the transaction has locked. */
  lock(purpose: 'update' | 'delete' | 'read'): string;
  /** What lifts a limit that the session sets on the rows of a SELECT. */
  readonly allRows: string;
  /** Undefined for a table that is not there. */
  access(connection: Connection, tables: readonly NamedTable[]): Promise<(TableAccess | undefined)[]>;
  /** Whether the error says that a column is not there, or may not be read. */
  isUnreadable(error: unknown): boolean;
}
