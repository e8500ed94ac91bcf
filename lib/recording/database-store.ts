import type { EntityManager } from 'typeorm';
import { currentScope, extendScope } from '../context/scope.js';
import type { EntryRow } from '../entry/entry-row.js';
import { AuditError, AuditInputError } from '../entry/errors.js';
import type { Database } from '../storage/database.js';
import { sql } from '../storage/sql.js';
import type { BackgroundQueue } from './background/background-queue.js';
import { DeferredEntries } from './background/deferred-entries.js';
import { finish, type EntryStore, type PendingRow, type Surroundings } from './pipeline/entry-store.js';
import type { Losses } from './pipeline/losses.js';
import type { Recorder } from './pipeline/recorder.js';
import { lendToShapers } from './transactions/lend-to-shapers.js';
import type { Session } from './transactions/session.js';
import type { Sessions } from './transactions/sessions.js';

interface StoreParts {
  database: Database;
  sessions: Sessions;
  queue: BackgroundQueue;
  losses: Losses;
  recorder: Recorder;
  options: { spoolDir?: string };
}

/** How long a caller waits for the background queue. SQLite needs no round trip, so a delay means that it is taken. */
const PATIENCE_MS = { shared: 100, pooled: 1000 };

export class DatabaseStore implements EntryStore {
  private readonly deferred: DeferredEntries;
  private readonly outside: Surroundings;

  constructor(
    private readonly parts: StoreParts,
    manager: EntityManager,
  ) {
    const patienceMs = PATIENCE_MS[parts.database.sharedGate ? 'shared' : 'pooled'];
    this.deferred = new DeferredEntries(parts.queue, parts.recorder.limits.queuedEntries, patienceMs);
    this.outside = {
      manager,
      lend: (fn) => (currentScope().transactions ? extendScope({ transactions: [] }, fn) : fn()),
    };
  }

  transactionId(manager?: EntityManager): string | undefined {
    const session = this.parts.sessions.current(manager);
    // Its connection is back in the pool, and may be in someone else's transaction by now.
    if (manager?.queryRunner?.isReleased) {
      throw new AuditInputError(
        'The transaction of the manager has ended. Await record() inside it, or leave the manager out.',
      );
    }
    return session?.transactionId();
  }

  async inTransaction(pending: PendingRow, manager?: EntityManager): Promise<void> {
    const { sessions, losses, options, database } = this.parts;
    const current = sessions.current(manager);
    if (current) return void (await current.change(() => this.add(current, pending)));
    const canWait = options.spoolDir !== undefined || losses.onError === 'log';
    let begun = false;
    try {
      await this.inOwnTransaction(manager, async (session) => {
        // A BEGIN that is not sent yet has not shown that the connection is alive.
        if (canWait && database.dialect.deferBegin)
          await session.connection.run(sql`SELECT CAST(${''} AS text)`);
        begun = true;
        return this.add(session, pending);
      });
    } catch (error) {
      // Once the transaction has begun, trying again could store the entry twice.
      if (begun || !canWait) return losses.handle(error, 1);
    }
    if (!begun) await this.defer(pending);
  }

  alongside(pending: PendingRow): Promise<void> {
    const { sessions, losses } = this.parts;
    const session = sessions.current();
    if (!session) return this.waitFor(this.apart([pending]));
    // Taking its turn on the connection right now puts the entry ahead of the COMMIT, awaited or not.
    const adding = session.change(async () => {
      await session.recording(async () => {
        const row = await finish(pending, this.inside(session));
        if (row) await session.add([row]);
      });
      return session;
    });
    return this.track(
      adding.then(
        () => undefined,
        // The commit throws an AuditError again, and nothing is lost if the work is undone.
        (error: unknown) => (error instanceof AuditError ? undefined : losses.report(error, 1)),
      ),
    );
  }

  apart(pending: readonly PendingRow[]): Promise<void> {
    return this.track(this.handOver(pending));
  }

  waitFor(handedOver: Promise<void>): Promise<void> {
    return this.parts.sessions.current() ? Promise.resolve() : this.deferred.waitFor(handedOver);
  }

  track(work: Promise<void>): Promise<void> {
    return this.deferred.track(work);
  }

  async flush(): Promise<void> {
    await this.made();
    await this.parts.queue.flush();
  }

  /** Resolves when all that was given to `apart` has reached the queue. */
  made(): Promise<void> {
    return this.deferred.queued();
  }

  private inside(session: Session): Surroundings {
    return { manager: session.runner.manager, lend: (fn) => lendToShapers(session, this.parts.losses, fn) };
  }

  private async add(session: Session, pending: PendingRow): Promise<Session> {
    const row = await this.finishOrLose(pending, this.inside(session));
    if (row) await session.add([row]);
    return session;
  }

  private async finishOrLose(pending: PendingRow, surroundings: Surroundings): Promise<EntryRow | null> {
    try {
      return await finish(pending, surroundings);
    } catch (error) {
      this.parts.losses.handle(error, 1);
      return null;
    }
  }

  /** Does not call `fn` if SQLite's one connection is in a transaction, which may be anyone's. */
  private async inOwnTransaction(
    manager: EntityManager | undefined,
    fn: (session: Session) => Promise<Session>,
  ): Promise<void> {
    const { sessions, database } = this.parts;
    await sessions.use(manager, async (session) => {
      const change = (): Promise<Session> => session.change(() => fn(session));
      if (!session.isShared) return change();
      const connection = database.dialect.connection(await session.runner.connect());
      if (!(await connection.inTransaction())) await this.deferred.letPass();
      return session.gate.exclusive(async () =>
        (await connection.inTransaction()) ? session : session.gate.lend(change),
      );
    });
  }

  private async defer(pending: PendingRow): Promise<void> {
    const row = await this.finishOrLose(pending, this.outside);
    if (row) await this.deferred.waitFor(this.apart([row]));
  }

  private async handOver(all: readonly PendingRow[]): Promise<void> {
    const rows: EntryRow[] = [];
    const errors: unknown[] = [];
    for (const pending of all) {
      try {
        const row = typeof pending === 'function' ? await pending(this.outside) : pending;
        if (row) rows.push(row);
      } catch (error) {
        errors.push(error);
      }
    }
    // One line, though a logger may fail for every row of a large read.
    if (errors.length) this.parts.losses.report(errors[0], errors.length);
    await this.deferred.push(rows);
  }
}
