import type { EntityManager } from 'typeorm';
import type { EntryRow } from '../entry/entry-row.js';
import { AuditSetupError } from '../entry/errors.js';
import type { EntryStore, PendingRow, Surroundings } from '../recording/pipeline/entry-store.js';
import type { Losses } from '../recording/pipeline/losses.js';

/** Stands for the manager of a custom logger, and says so when it is used. */
const NO_MANAGER = new Proxy({} as EntityManager, {
  get(target, name): unknown {
    if (typeof name === 'symbol' || name in target || name === 'then') return Reflect.get(target, name);
    return () => {
      throw new AuditSetupError(
        `There is no database behind manager.${name}() in a unit test. Give AuditTestingModule.forRoot() a "manager".`,
      );
    };
  },
});

/** Keeps rows in an array. There are no transactions, so nothing is ever rolled back. */
export class MemoryStore implements EntryStore {
  readonly rows: EntryRow[] = [];
  private readonly underWay = new Set<Promise<void>>();
  private readonly surroundings: Surroundings;

  constructor(
    private readonly losses: Losses,
    manager: object = NO_MANAGER,
  ) {
    this.surroundings = { manager: manager as EntityManager, lend: (fn) => fn() };
  }

  transactionId(): undefined {
    return undefined;
  }

  inTransaction(pending: PendingRow): Promise<void> {
    return this.add(pending).catch((error: unknown) => this.losses.handle(error, 1));
  }

  alongside(pending: PendingRow): Promise<void> {
    return this.apart([pending]);
  }

  apart(all: readonly PendingRow[]): Promise<void> {
    const added = all.map((pending) =>
      this.add(pending).catch((error: unknown) => this.losses.report(error, 1)),
    );
    return this.track(Promise.all(added).then(() => undefined));
  }

  waitFor(handedOver: Promise<void>): Promise<void> {
    return handedOver;
  }

  track(work: Promise<void>): Promise<void> {
    const tracked = work.finally(() => this.underWay.delete(tracked));
    this.underWay.add(tracked);
    return tracked;
  }

  async flush(): Promise<void> {
    await Promise.all(this.underWay);
  }

  /** A finished row is added before this returns, so a test of a synchronous method need not wait. */
  private async add(pending: PendingRow): Promise<void> {
    const row = typeof pending === 'function' ? await pending(this.surroundings) : pending;
    if (row) this.rows.push(row);
  }
}
