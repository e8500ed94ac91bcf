import type { EntityManager } from 'typeorm';
import type { EntryRow } from '../../entry/entry-row.js';

/** What the maker of an entry may use of the transaction that it is stored in. */
export interface Surroundings {
  manager: EntityManager;
  /** Runs the user's code so that it can use `manager`. */
  lend: <T>(fn: () => Promise<T>) => Promise<T>;
}

/** A finished row, or how to get it from the user's code. Null if that code drops the entry. */
export type PendingRow = EntryRow | ((surroundings: Surroundings) => Promise<EntryRow | null>);

export function finish(pending: PendingRow, surroundings: Surroundings): Promise<EntryRow | null> {
  return typeof pending === 'function' ? pending(surroundings) : Promise.resolve(pending);
}

/** Where events, calls and reads go. Unit tests have one in memory. */
export interface EntryStore {
  /** The id that the caller's transaction gives to entries whose scope has none. Refuses a wrong manager. */
  transactionId(manager?: EntityManager): string | undefined;
  /** In the transaction of `manager` or around the caller, or else in one of its own. */
  inTransaction(pending: PendingRow, manager?: EntityManager): Promise<void>;
  /** For work that is done: if the entry fails, so does the commit of the caller's transaction. Never rejects. */
  alongside(pending: PendingRow): Promise<void>;
  /** In the background, whatever becomes of the caller's transaction. Resolves once handed over; never rejects. */
  apart(pending: readonly PendingRow[]): Promise<void>;
  /** Outside a transaction, waits a short while for what `apart` has returned to be stored. */
  waitFor(handedOver: Promise<void>): Promise<void>;
  /** Makes `flush` wait for work that may lead to entries. The work must not reject. */
  track(work: Promise<void>): Promise<void>;
  /** Resolves when all that was given to `apart` and `alongside` is stored. */
  flush(): Promise<void>;
}
