import type { EntryRow } from '../../entry/entry-row.js';
import type { StatementKind } from './statement-kind.js';

/**
 * What a session needs of capture by triggers. Their rows wait in an inbox, and so do the entries that the
 * application makes itself, which keeps all in one order. Each method is called with the connection held alone.
 */
export interface Inbox<Session> {
  /** Whether `carry` must see a statement. `isBuilt` says that it comes from a query builder. */
  concerns(kind: StatementKind, text: string, isBuilt: boolean): boolean;
  /** Runs `send` so that the triggers which it sets off know the scope. */
  carry<T>(session: Session, kind: StatementKind, text: string, send: () => Promise<T>): Promise<T>;
  /** Whether the triggers of a table, by its path, are known to be in place. */
  trusts(table: string): boolean;
  /** Whether the user's code may want to see what a write changes. */
  isShaped(text: string): boolean;
  /** As `carry`, in a transaction, and that code sees the changes before this resolves. */
  shaped<T>(session: Session, text: string, send: () => Promise<T>): Promise<T>;
  add(session: Session, rows: readonly EntryRow[]): Promise<void>;
  /** Makes entries of what has been committed. Never rejects. It needs no session. */
  catchUp(): Promise<void>;
  /** The same inside a transaction, with that transaction's own changes. */
  takeOwn(session: Session, transaction: { isOwn: boolean; hasWritten: boolean }): Promise<void>;
  hasRows(session: Session): Promise<boolean>;
  release(handle: unknown): void;
  /** Whether the statement sets the search path. */
  choosesSchema(text: string): boolean;
  /** After such a statement. */
  schemaChosen(session: Session): Promise<void>;
}
