import type { EntryRow, Link } from '../entry/entry-row.js';
import type { Definitions } from './ddl.js';
import type { Tables } from './layout.js';
import type { SqlFunctions, TextDialect } from './sql-functions.js';
import type { Sql } from './sql.js';

/** A value as a driver returns it. Whether a number comes as one or as text depends on the driver. */
export type Cell = string | number | null;

/**
 * A driver's own connection. It bypasses TypeORM and the application's type parsers, so that what
 * is read does not depend on their settings, and recorded values stay out of the query log.
 */
export interface Connection {
  rows(statement: Sql): Promise<Cell[][]>;
  /** Returns the number of rows affected. */
  run(statement: Sql): Promise<number>;
  /** Hands over each row as it arrives, and keeps none. */
  each(text: string, values: unknown[], onRow: (row: Cell[]) => void): Promise<void>;
  inTransaction(): Promise<boolean>;
  /** Whether a transaction is open and can still commit. */
  isUsable(): Promise<boolean>;
  /** Closes the socket, so that a statement that hangs fails and the pool drops the connection. */
  abort(): void;
}

/** Everything in which the supported databases differ for the audit tables. */
export interface Dialect extends TextDialect {
  readonly name: 'postgres' | 'mysql' | 'sqlite';
  /** The whole process has one connection, which the module shares with the application. */
  readonly isShared: boolean;
  /** The schema of the audit tables, from the module's option and that of the data source. */
  schema(given: string | undefined, ofDataSource: string | undefined): string | undefined;
  /** Wraps what `QueryRunner.connect()` gives. */
  connection(handle: unknown): Connection;
  quote(identifier: string): string;
  /** Starts a transaction around a statement of the application that has none. */
  readonly begin: Sql;
  /** In its place, where BEGIN can travel with whatever is sent next. Returns what the driver would for it. */
  readonly deferBegin?: (handle: unknown) => unknown;
  /** Starts a transaction of the module's own, in which each statement sees the newest commits. */
  readonly beginOwn: readonly Sql[];
  /** Starts a transaction that sees one moment, unless that would hold up writers. */
  beginSnapshot(connection: Connection): Promise<boolean>;
  /** What makes a SELECT lock its rows; `skip` passes over rows that are locked already. */
  forUpdate(skip?: boolean): Sql;
  /** What follows a table's name to make the planner use an index; by default the primary key. */
  forceIndex(name?: string): Sql;
  /** Milliseconds since 1970 by the database's clock, whatever the session's time zone. */
  readonly now: Sql;
  searchFunctions(dialect: TextDialect): SqlFunctions;
  /** Deletes rows by an integer primary key, and locks or waits for no others. The ids must come from the database. */
  deleteByKey(table: Sql, key: string, ids: readonly (string | number)[]): Sql;
  /** Statements that create whatever is missing of the tables and their indexes; by default, of those that every trail has. */
  createTables(tables: Tables, definitions?: Definitions): string[];
  /** Asks without causing an error, which the server would log. `name` is without the prefix. */
  hasTable(connection: Connection, tables: Tables, name: string): Promise<boolean>;
  /** Those of the audit tables to which row-level security applies for this connection. */
  underPolicies?(connection: Connection, tables: Tables, names: readonly string[]): Promise<string[]>;
  /** Stores entries, and a waiting mark for each that `waits`. If that is `none`, it returns their ids. */
  insertEntries(
    connection: Connection,
    target: InsertTarget,
    rows: readonly EntryRow[],
  ): Promise<string[] | void>;
  /** The same in one round trip with the COMMIT, if the database can. `onRefusal` hears if the entries were to blame. */
  commitWithEntries?(
    handle: unknown,
    batch: { target: InsertTarget; rows: readonly EntryRow[]; commit: string },
    onRefusal: (error: unknown) => void,
  ): Promise<unknown>;
  /** Links as the rows of an INSERT, where there is a cheaper form than VALUES. */
  linkRows?(links: readonly Link[]): string;
  /** A stored function that makes inserts cheaper. Everything works without it too. */
  readonly routine?: {
    create(tables: Tables): string;
    drop(tables: Tables): string;
    mayCall(connection: Connection, tables: Tables): Promise<boolean>;
  };
  /** Runs `fn` while no other process is creating the tables. */
  whileMigrating(connection: Connection, fn: () => Promise<void>): Promise<void>;
  /** In a transaction of the module's own: runs `work` once no other transaction holds `key`, a digest. */
  alone(connection: Connection, key: string, work: () => Promise<void>): Promise<void>;
  /** For a database that can be told to destroy what it deletes. */
  readonly shredder?: {
    overwriting<T>(connection: Connection, fn: () => Promise<T>): Promise<T>;
    dropOldPages: (connection: Connection) => Promise<void>;
  };
  /** Set if one failed statement aborts the whole transaction: the code of the error that all later ones get. */
  readonly abortedCode?: string;
  /** Whether the error is the breach of a primary or unique key. */
  isDuplicate(error: unknown): boolean;
  /** Whether the error asks for the whole transaction to be tried again. */
  isConflict(error: unknown): boolean;
  /** Whether the driver has stopped waiting for a statement, which the server may yet carry out. */
  isAbandoned(error: unknown): boolean;
  isMissingTable(error: unknown): boolean;
  /** Whether the error says that this user or server may not write. */
  isReadOnly(error: unknown): boolean;
}

/** Which entries get a waiting mark: the chained ones, light ones too, or none, as they are sealed at once. */
export type Waits = 'chained' | 'all' | 'none';

export interface InsertTarget {
  tables: Tables;
  waits: Waits;
  hasRoutine: boolean;
  /** Set once the index of children is known to be there: the statements that add these entries to it. */
  indexing?: (rows: readonly EntryRow[]) => Sql[];
}

export function errorCode(error: unknown): string {
  return String((error as { code?: string } | undefined)?.code);
}

/** After this, the server ends a transaction of `alone()` whose client has vanished, and so frees its lock. */
export const IDLE_SECONDS = 60;
