import type { Detour, Session } from '../../recording/transactions/session.js';
import type { Connection } from '../../storage/dialect.js';
import type { Catalog } from '../plan/catalog.js';
import type { Column } from '../plan/column.js';
import type { TableDialect } from '../plan/table-dialect.js';
import type { TablePlan } from '../plan/table-plan.js';
import type { RowPair, Spill } from './spill.js';

/** SQL as the driver takes it. */
export type Bound = [text: string, values: unknown[]];

/** A value that the statement gives as an SQL expression. */
export class Expression {
  constructor(readonly sql: string) {}
}

interface BaseStatement {
  table: TablePlan;
  /** What TypeORM would send. */
  plain: Bound;
  /** It has a RETURNING clause of its own. */
  returns: boolean;
}

/** An UPDATE or a DELETE, cut at its condition. The parts still have named parameters. */
export interface FilteredStatement extends BaseStatement {
  kind: 'update' | 'delete';
  /** The WITH clause, which `head` also starts with. */
  cte: string;
  head: string;
  /** With its keyword, or empty. */
  where: string;
  /** ORDER BY and LIMIT. */
  order: string;
  returning: string;
  /** All that follows the condition, if that is not `returning` and then `order`. */
  ending?: string;
  bind: (text: string) => Bound;
  /** What the column is set to: a value as it is sent, an `Expression`, or undefined if it is not set. */
  assigned(column: Column): unknown;
}

/** A part is undefined unless it is a column of the entity that the index compares as `=` does. */
export type UniqueKey = readonly (Column['metadata'] | undefined)[];

export interface InsertStatement extends BaseStatement {
  kind: 'insert';
  /** Undefined for INSERT ... SELECT. */
  rowCount: number | undefined;
  onConflict: 'fail' | 'ignore' | 'update';
  /** The names of the columns that a conflict overwrites. */
  overwrites: readonly string[];
  /** The names of the columns of ON CONFLICT, if it lists them. */
  conflictTarget: readonly string[] | undefined;
  /** The keys on which it can conflict. */
  uniqueKeys: readonly UniqueKey[];
  /** How the statement refers to the table. */
  alias: string;
  /** A value as it is sent, an `Expression`, or undefined if the column is left to its default. */
  given(column: Column['metadata'], row: number): unknown;
}

export type Statement = FilteredStatement | InsertStatement;

/** TypeORM's structured result of a query. */
export interface QueryResult {
  raw: unknown;
  records: Record<string, unknown>[];
  affected?: number;
}

/** What capturing one statement has to work with. */
export interface Workbench {
  strategy: CaptureStrategy;
  connection: Connection;
  /** Has TypeORM run the statement: as it is, as other SQL, or through a detour. */
  send(change?: { bound?: Bound; detour?: Detour }): Promise<QueryResult>;
  /** Closed when the statement is done. */
  spill(): Spill;
  /** Before the write, for a change that cannot be recorded: throws, unless `onError` lets it go ahead. */
  giveUp(reason: Error): void;
  /** What a detour must do to the statement's text. */
  rewrite?(text: string): string;
}

export type Perform = (bench: Workbench) => Promise<Written>;

/** The writes inside a statement. */
export interface NestedWrites {
  tables: TablePlan[];
  /** Performs the statement, and adds their changes to its own. */
  around(bench: Workbench, perform: Perform): Promise<Written>;
}

/** One `clear()`. */
export interface Clearing {
  table: TablePlan;
  cascade: boolean;
  catalog: Catalog;
  session: Session;
  /** TypeORM's own way, which gives no entry. */
  truncate(): Promise<void>;
  /** Captures `perform` as the application's statement `plain`. */
  capture(plain: Bound, perform: Perform): Promise<unknown>;
}

/** One column of a unique index. It is not `plain` if the index compares a prefix, or by a collation. */
export interface IndexPart {
  index: unknown;
  name: unknown;
  plain: boolean;
}

/**
 * How the rows that a statement changes are found out on one database.
 *
 * A write keeps the application's condition. After a locking read it is either fenced in by the keys that
 * were read, or run under a savepoint and checked against them (`locked-write.ts`). Which columns, locks and
 * policies apply is asked of the database at start-up, and again where it can vary (`table-access.ts`).
 */
export interface CaptureStrategy {
  readonly dialect: TableDialect;
  insert(statement: InsertStatement, bench: Workbench): Promise<Written>;
  updateOrDelete(statement: FilteredStatement, bench: Workbench): Promise<Written>;
  clear(clearing: Clearing): Promise<unknown>;
  /** Whether capturing the statement depends on rights and policies as they are this very moment. */
  needsFreshAccess?(statement: Statement): boolean;
  /** A write deadlocks with those that queue behind the locking read before it, as it would not by itself. */
  readonly provokesDeadlocks?: boolean;
  /** Where a WITH clause can write. */
  nestedWrites?(statement: Bound, catalog: Catalog): NestedWrites | undefined;
  /** Where an UPDATE tells the rows that it met from those that it changed. */
  counts?(result: QueryResult): { matched: number; changed: number } | undefined;
  /** Runs a write that comes after a read of capture's own, so that the read's snapshot cannot make it fail. */
  despiteSnapshot?<T>(connection: Connection, write: () => Promise<T>): Promise<T>;
  uniqueIndexes(connection: Connection, table: TablePlan): Promise<IndexPart[]>;
  /** TypeORM writes ON DUPLICATE KEY UPDATE, which names no key and goes together with IGNORE. */
  readonly updatesOnAnyKey?: boolean;
  /** TypeORM leaves a counter out of an INSERT even if it is given a value. */
  readonly omitsCounters?: boolean;
  /** A counter that is given 0 picks the next id. */
  readonly countsFromZero?: boolean;
  /** For a Date that an INSERT gives to a key: a condition that the stored time meets. */
  nearTime?(column: Column, time: Date): string;
  /** Makes a SELECT see the rows that the same condition would see in a write. */
  asWriter?(select: string): string;
  /** Adds up what the driver reports for the parts of one statement. */
  sumRaw(raws: unknown[], total: Omit<QueryResult, 'raw'>): unknown;
}

/** Rows of one table that a statement may have changed. */
export interface ChangeBatch {
  table: TablePlan;
  pairs: RowPair[];
  /** The database changed them by itself, following a foreign key. */
  cascaded?: boolean | undefined;
  /** The tenant's schema that they are in, or null. Undefined if the statement has not told. */
  schema?: string | null | undefined;
}

export type Changes = AsyncIterable<ChangeBatch> | Iterable<ChangeBatch>;

/** A statement that has run. */
export interface Written {
  result: QueryResult;
  changes: Changes;
  /** In place of `changes`: one condition for each inserted row, to be read when convenient. */
  inserted?: string[];
}

export function* batchesOf(table: TablePlan, spill: Spill, schema?: string | null): Generator<ChangeBatch> {
  for (const pairs of spill.batches()) yield { table, pairs, schema };
}

export async function* concatenated(...all: Changes[]): AsyncGenerator<ChangeBatch> {
  for (const changes of all) yield* changes;
}

/** MariaDB reports no count for a statement with RETURNING. */
export function affectedRows(result: QueryResult): number {
  return result.affected ?? result.records.length;
}
