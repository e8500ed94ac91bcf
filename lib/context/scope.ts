import { AsyncLocalStorage } from 'node:async_hooks';
import type { ACTOR_FIELDS, ORIGIN_FIELDS, Values } from '../entry/audit-entry.js';

/** Who acts. */
export type Actor = Record<(typeof ACTOR_FIELDS)[number], string | null>;

/** Where a request, message or job came from. */
export type Origin = Record<(typeof ORIGIN_FIELDS)[number], string | null>;

/** One request, message or job. Every scope inside it shares this object. */
export interface Unit {
  /** What the `user` option and custom loggers are given. */
  request: unknown;
  /** Called for each entry, so that nothing is parsed for a request that records nothing. */
  origin(): Origin;
  /** Set by `run()`; wins over what the request says. */
  actor: Partial<Actor>;
  /** Replaced, never changed in place: drafts hold on to it. */
  context: Values | null;
}

/** What holds for the code that is running now. Nested scopes are copies. */
export interface Scope {
  readonly unit?: Unit;
  readonly batchId?: string;
  readonly transactionId?: string;
  /** Set by `because()` or `run()`, and wins over the request's. Null is none. */
  readonly reason?: string | null;
  /** Inside `withoutAudit()`. */
  readonly suppressed?: boolean;
  /** Stands for the outermost `withoutAudit()`, whose rows `selfAudit` counts. */
  readonly pause?: object;
  /** The paths of the tables whose changes the running code records itself, though triggers may see them too. */
  readonly selfRecorded?: string[];
  /** Inside a custom logger or the like. What it writes is recorded, but not shaped again. */
  readonly shaping?: boolean;
  /** Loads made here are TypeORM's or the module's own, and give no `read` entry. */
  readonly internalLoads?: boolean;
  /** The surrounding `dataSource.transaction()` calls, innermost last. */
  readonly transactions?: readonly OpenTransaction[];
  /** The connection gates that have been lent to this code. */
  readonly lent?: readonly object[];
}

export interface OpenTransaction {
  readonly queryRunner: object;
  /** False once the callback has ended; work that it left running keeps the scope. */
  open: boolean;
}

const EMPTY: Scope = {};

// One store for the process: a scope follows the flow of control, whichever application or copy
// of this package (ESM or CommonJS) the code belongs to. Each store also slows every promise.
const STORE = Symbol.for('nestjs-audit-chain.scope');
const storage = ((globalThis as { [STORE]?: AsyncLocalStorage<Scope> })[STORE] ??= new AsyncLocalStorage());

export function currentScope(): Scope {
  return storage.getStore() ?? EMPTY;
}

/** Runs `fn` in the current scope with some of it changed. */
export function extendScope<T>(changes: Scope, fn: () => T): T {
  return storage.run({ ...currentScope(), ...changes }, fn);
}

/** Runs `fn` in exactly this scope. */
export function enterScope<T>(scope: Scope, fn: () => T): T {
  return storage.run(scope, fn);
}

/** For background work, which must not inherit the request that happened to start it. */
export function outsideScope<T>(fn: () => T): T {
  // The first run() turns on promise hooks for the whole process, so it is avoided if possible.
  return storage.getStore() === undefined ? fn() : storage.run(EMPTY, fn);
}

/** Lets `audit.record()` and the queries find the transaction that `fn` runs in. */
export async function inTransactionScope<T>(queryRunner: object, fn: () => Promise<T>): Promise<T> {
  const transaction: OpenTransaction = { queryRunner, open: true };
  try {
    return await extendScope({ transactions: [...(currentScope().transactions ?? []), transaction] }, fn);
  } finally {
    transaction.open = false;
  }
}
