import type { StatementKind } from '../../recording/transactions/statement-kind.js';
import type { Connection } from '../../storage/dialect.js';
import type { Tables } from '../../storage/layout.js';
import type { InboxRow } from '../../storage/tables/inbox-table.js';
import type { ForeignKey, Place, TriggerSpec } from './trigger-spec.js';

/** A table as the database has it now. */
export interface TableState {
  /** False for a view, and for whatever else cannot have the triggers. */
  isTable: boolean;
  columns: string[];
  /** The module's triggers on it, by name. The definition is null if this user may not see it. */
  triggers: Map<string, string | null>;
  disabled: boolean;
  /** A trigger of the application fires ahead of these, so what it writes would be listed before its cause. */
  isOvertaken?: boolean;
}

/** Seals what a statement's triggers are told. Only a row with the same `binding` can open it. */
export type SealClaim = (binding: string, more?: { until?: number; statement?: number }) => string;

/** Gets a token to the triggers that one connection sets off. A `handle` is what `QueryRunner.connect()` gives. */
export interface Carrier {
  /** Where the process has one connection: called whenever the inbox may have been made anew. */
  prepare?(handle: unknown): void;
  /** Runs `send`, which has the connection alone. `claim` is the same for as long as the token may be. */
  carry<T>(
    handle: unknown,
    statement: { kind: StatementKind; claim: string; seal: SealClaim },
    send: () => Promise<T>,
  ): Promise<T>;
  /** Which of the statements that steer a transaction it must be given too. */
  readonly steering: readonly StatementKind[];
  /** Reads whose answer a statement ahead of them would change. */
  readonly untold?: RegExp;
  /** The connection is about to go back to the pool. */
  release?(handle: unknown): void;
  /** Before changes are stored as entries: keeps them from being taken for twins. */
  beforeDrain?(connection: Connection): Promise<unknown>;
  /** Runs an INSERT of the module's so that the application can still ask for the id of its own last one. */
  keepingLastId?(connection: Connection, insert: () => Promise<void>): Promise<void>;
  /** The rows that a cascade changes come before the row that set it off. */
  readonly childrenFirst?: boolean;
  /** What the token of a row must have been sealed with. */
  binding(row: InboxRow, isPooled: boolean): string;
}

/** Everything in which the databases differ for capture by triggers. `State` is what a dialect notes of a table. */
export interface TriggerDialect<State extends TableState = TableState> {
  /** Undefined for a table that is not there. */
  inspect(connection: Connection, tables: Tables, places: readonly Place[]): Promise<(State | undefined)[]>;
  /** Only where a cascade fires no trigger. */
  foreignKeys?(connection: Connection, places: readonly Place[]): Promise<ForeignKey[]>;
  /** The triggers that a table should have, as `inspect` would give them. */
  definitions(tables: Tables, spec: TriggerSpec, state: State): Map<string, string>;
  /** What the triggers of all tables need, besides the inbox. It may be run again. */
  groundwork(connection: Connection, tables: Tables): Promise<string[]>;
  /** Gives a table these triggers, or none, with no moment at which it has both or neither. */
  replace(tables: Tables, place: Place, state: State | undefined, spec: TriggerSpec | undefined): string[];
  /** In the names of columns. */
  readonly ignoresCase?: boolean;
  /** Run after `replace` or `groundwork` has failed. */
  readonly cleanUp?: string;
  /** The user as GRANT takes it, and the rights that installing needs. Undefined where there are no users. */
  rights?(
    connection: Connection,
    tables: Tables,
    places: readonly Place[],
  ): Promise<{ user: string; install: string[] }>;
  /** A script for the database's own shell. */
  script(statements: readonly string[]): string;
  carrier(tables: Tables): Carrier;
}

/** The columns of the inbox that a trigger fills, in the order in which each dialect gives them. */
export const IMAGE_COLUMNS =
  'source, fields, old_row, new_row, context, session, login, address, program, began_at, statement_at, changed_at';

export function plainScript(statements: readonly string[]): string {
  return ['BEGIN', ...statements, 'COMMIT'].map((statement) => `${statement};\n`).join('');
}
