import { QueryFailedError, QueryRunnerAlreadyReleasedError } from 'typeorm';
import type { QueryRunner } from 'typeorm';
import { extendScope, inTransactionScope } from '../../context/scope.js';
import { newTransactionId } from '../../context/transaction-id.js';
import type { EntryRow } from '../../entry/entry-row.js';
import { rollBack, underSavepoint, type Database } from '../../storage/database.js';
import { errorCode, type Connection, type Dialect } from '../../storage/dialect.js';
import { Gate } from '../../storage/gate.js';
import { raw, sql } from '../../storage/sql.js';
import type { EntryTable } from '../../storage/tables/entry-table.js';
import type { Losses } from '../pipeline/losses.js';
import { EntryBuffer, type Debt } from './entry-buffer.js';
import type { Inbox } from './inbox.js';
import { repeated } from './repeated.js';
import { statementKind, type StatementKind } from './statement-kind.js';

/** Takes the place of the PostgreSQL client for one statement, and returns the client's kind of result. */
export type Detour = (client: unknown, text: string) => Promise<unknown>;

/** Has TypeORM run a statement of the application. */
export type Send<T> = (change?: { text?: string; detour?: Detour }) => Promise<T>;

export interface SessionServices {
  database: Database;
  entries: EntryTable;
  losses: Losses;
  /** Told when a transaction with entries has committed. */
  onCommit(): void;
  /** Set while there are triggers. */
  inbox?: Inbox<Session> | undefined;
}

/** What user code that runs inside a transaction of ours gets in place of one of its own. */
const NESTED: Partial<Record<StatementKind, string>> = {
  begin: 'SAVEPOINT audit_nested',
  commit: 'RELEASE SAVEPOINT audit_nested',
  rollback: 'ROLLBACK TO SAVEPOINT audit_nested',
};

/**
 * One query runner's transaction, as far as its entries go. It follows the statements themselves,
 * not TypeORM's events, so that a raw COMMIT or an implicit one cannot get past the buffer.
 *
 * The buffer is sent before every savepoint. So all that it holds is younger than any savepoint,
 * and every kind of rollback simply empties it.
 *
 * It is also sent when it is full, and before the commit. On PostgreSQL it travels in the same round trip as
 * the `COMMIT`.
 */
export class Session {
  readonly gate: Gate;
  readonly buffer = new EntryBuffer();
  /** Valid inside `change()`. */
  connection!: Connection;
  /** `save()` or the like has made the runner, and nothing comes between its BEGIN and its first statement. */
  defersBegin = false;
  /** Unknown after an error, since MySQL answers a deadlock by ending the transaction. */
  private open: boolean | undefined;
  /** The transaction was opened by `change()`, and TypeORM does not know of it. */
  private ours = false;
  /** Why the transaction must not commit: it holds a change that has no entry. */
  private doom: Error | undefined;
  private hasEntries = false;
  private hasWriteLock = false;
  /** The driver's connection, once triggers have been told something over it. */
  private told: unknown;
  private id: string | undefined;
  /** What to do if the work is undone, with how deep TypeORM's transactions were nested then. */
  private undoing: [depth: number, undo: () => void][] | undefined;

  constructor(
    readonly runner: QueryRunner,
    private readonly services: SessionServices,
  ) {
    this.gate = services.database.sharedGate ?? new Gate();
    this.open = runner.isTransactionActive ? undefined : false;
  }

  /** Shared by the entries of this transaction that have no scope to take one from. */
  transactionId(): string {
    return (this.id ??= newTransactionId());
  }

  /** Lets an ordinary statement of the application through. With `lend`, `send` may query too. */
  pass<T>(text: string, send: Send<T>, lend: boolean, isBuilt = false): Promise<T> {
    const { inbox } = this.services;
    const passing = this.dispatch(text, send, lend, isBuilt);
    if (isBuilt || !inbox?.choosesSchema(text)) return passing;
    return passing.then((result) => inbox.schemaChosen(this).then(() => result));
  }

  private dispatch<T>(text: string, send: Send<T>, lend: boolean, isBuilt: boolean): Promise<T> {
    const kind = statementKind(text);
    const { inbox } = this.services;
    if (inbox?.concerns(kind, text, isBuilt)) return this.tell(inbox, kind, text, send);
    if (kind === 'begin' && this.defersBegin && this.dialect.deferBegin && !lend) {
      const { deferBegin } = this.dialect;
      this.defersBegin = false;
      return this.pass(text, () => send({ detour: (client) => Promise.resolve(deferBegin(client)) }), lend);
    }
    if (!lend && this.isIdle && this.gate.enterIfClear()) return this.follow(kind, send);
    if (kind === 'read' && !lend) return this.gate.shared(() => this.watched(send));
    return this.gate.exclusive(() => this.watched(() => this.control(kind, text, send)));
  }

  /**
   * Runs `fn` alone on the connection, in the application's transaction or else in one of its own.
   * With `mayFail`, a failure on SQLite undoes `fn` alone: that transaction may be another request's.
   * A transaction of its own is run again after an error that `isPassing`.
   */
  change<T extends object>(
    fn: () => Promise<T>,
    mayFail = false,
    isPassing?: (error: unknown) => boolean,
  ): Promise<T> {
    return this.gate.exclusive(() =>
      this.watched(async () => {
        await this.connect();
        if (!(this.open ?? (await this.probe()))) return repeated(() => this.inOwnTransaction(fn), isPassing);
        if (!this.isShared) return fn().catch((error: unknown) => this.rethrow(error));
        await this.takeWriteLock();
        return mayFail ? this.undoable(fn) : fn();
      }),
    );
  }

  /** Inside `change()`: the caller makes the entries for what `fn` writes to these tables, so triggers must not. */
  selfRecorded<T>(tables: () => string[], fn: () => Promise<T>): Promise<T> {
    const { inbox } = this.services;
    if (!inbox) return fn();
    return this.flush().then(async () => {
      this.told = await this.runner.connect();
      this.hasEntries = true;
      return extendScope({ selfRecorded: tables() }, () => inbox.carry(this, 'write', '', fn));
    });
  }

  /** Inside `change()`: the step that makes entries for what has been written. */
  async recording(fn: () => Promise<void>): Promise<void> {
    try {
      await fn();
    } catch (error) {
      await this.failed(error, 1);
    }
  }

  /** Inside a `change()` that is about to fail: what it wrote has no entry, and the application may commit all the same. */
  async unrecorded(error: Error): Promise<void> {
    // The refusal is kept for the commit.
    if (!this.ours) await this.failed(error, 1).catch(() => undefined);
  }

  /** Inside `change()`. */
  async add(rows: readonly EntryRow[]): Promise<void> {
    if (this.buffer.owes) await this.settle();
    for (const row of rows) this.buffer.push(row);
    if (this.buffer.isFull) await this.flush();
  }

  /** Inside `change()`: `undo` is called if what has just been written is rolled back. */
  onRollback(undo: () => void): void {
    (this.undoing ??= []).push([this.depth, undo]);
  }

  /** Inside `change()`: the debt is settled before anything else can touch its rows. */
  owe(debt: Debt): Promise<void> {
    return this.buffer.owe(debt);
  }

  settle(): Promise<void> {
    return this.recording(() => this.buffer.settle());
  }

  /** Reads the audit tables on this connection, the transaction's own entries included. */
  read<T>(work: (connection: Connection) => Promise<T>): Promise<T> {
    return this.gate.exclusive(() =>
      this.watched(async () => {
        await this.connect();
        await this.flush();
        if (this.services.inbox) await this.takeFromInbox(this.services.inbox);
        return work(this.connection);
      }),
    );
  }

  /** Inside `change()` or `pass()`: lets the user's code use this connection, and take it for its transaction. */
  lend<T>(fn: () => Promise<T>): Promise<T> {
    return this.gate.lend(() => inTransactionScope(this.runner, fn));
  }

  get database(): Database {
    return this.services.database;
  }

  get dialect(): Dialect {
    return this.services.database.dialect;
  }

  /** Whether the whole process uses this session, as on SQLite. */
  get isShared(): boolean {
    return this.services.database.sharedGate !== undefined;
  }

  get isIdle(): boolean {
    return this.buffer.isEmpty && !this.doom;
  }

  /**
   * Whoever gets the connection next may commit what is open on it, and must not receive the rest of
   * a captured write. So it goes back to the pool only once that has ended and the buffer is sent.
   */
  release(toPool: () => Promise<void>): Promise<void> {
    const giveBack = (): Promise<void> => {
      if (this.told && !this.runner.isReleased) this.services.inbox?.release(this.told);
      return toPool();
    };
    const isBusy = !this.gate.forCaller().isClear;
    if (this.isShared || (this.isIdle && !isBusy)) return giveBack();
    const released = this.gate.exclusive(() =>
      this.flush()
        .then(() => this.refuseIfDoomed())
        .catch(() => rollBack(this.connection))
        .then(giveBack),
    );
    if (!isBusy) return released;
    // TypeORM's release() waits for no statement, and this one may be waiting for a lock of the caller's.
    released.catch(() => undefined);
    return Promise.resolve();
  }

  /** Sends a statement that may set off triggers. */
  private async tell<T>(inbox: Inbox<Session>, kind: StatementKind, text: string, send: Send<T>): Promise<T> {
    const steers = kind === 'begin' || kind === 'commit' || kind === 'rollback';
    const told = async (sending: () => Promise<T>): Promise<T> => {
      if (steers && kind !== 'begin' && !this.told) return sending();
      this.told = await this.runner.connect();
      if (steers) return inbox.carry(this, kind, text, sending);
      const isOpen = this.open ?? (await this.probe());
      // Entries that were made before this change must be ahead of it.
      if (!this.isIdle) await this.flush();
      try {
        if (kind === 'write' && isShaped) return await inbox.shaped(this, text, sending);
        return await inbox.carry(this, kind, text, sending);
      } finally {
        this.hasEntries ||= isOpen;
        if (!isOpen) this.id = undefined;
        if (!isOpen || kind === 'other') this.services.onCommit();
      }
    };
    const isShaped = kind === 'write' && inbox.isShaped(text);
    if (isShaped) return (await this.change(async () => ({ result: await told(send) }), true)).result;
    return this.gate.exclusive(() =>
      this.watched(() => this.control(kind, text, (change) => told(() => send(change)))),
    );
  }

  private async takeFromInbox(inbox: Inbox<Session>): Promise<void> {
    const take = async (): Promise<void> => {
      await inbox.takeOwn(this, { isOwn: this.ours, hasWritten: this.hasEntries });
      this.hasEntries = true;
    };
    if (!this.isShared || (this.open ?? (await this.probe()))) return take();
    // No drain can have the one connection now, and there is no transaction to take the rows in.
    if (await inbox.hasRows(this)) await this.inOwnTransaction(take);
  }

  /** The common case: no entry is at stake, so there is only the state of the transaction to keep up with. */
  private async follow<T>(kind: StatementKind, send: Send<T>): Promise<T> {
    try {
      const result = await send();
      this.sent(kind);
      return result;
    } catch (error) {
      this.open = undefined;
      throw error;
    } finally {
      this.gate.leave();
    }
  }

  private sent(kind: StatementKind): void {
    if (kind === 'commit' && this.hasEntries) this.services.onCommit();
    if (kind === 'rollback') this.undo(0);
    if (kind === 'rollback-to-savepoint') this.undo(Math.max(2, this.depth));
    if (kind === 'commit' || kind === 'rollback') this.ended();
    if (kind === 'begin') this.open = true;
    // On SQLite a savepoint can start a transaction, and its release can end one.
    if (kind === 'other' || (kind === 'neutral' && this.isShared)) this.open = undefined;
  }

  private async control<T>(kind: StatementKind, text: string, send: Send<T>): Promise<T> {
    const nested = this.ours ? NESTED[kind] : undefined;
    if (nested) return this.control(statementKind(nested), nested, () => send({ text: nested }));
    if (this.ours && text.startsWith('SET TRANSACTION')) return send({ text: 'SELECT 1' });

    if (kind === 'commit') return this.commit(send);
    if (kind === 'rollback') {
      this.undo(0);
      this.ended();
    } else if (kind === 'rollback-to-savepoint') {
      this.buffer.clear();
      this.doom = undefined;
    } else if (kind === 'read' || kind === 'write') {
      if (this.buffer.owes && (this.open ?? (await this.probe()))) await this.settle();
    } else if (!this.isIdle) {
      await this.flush();
      this.refuseIfDoomed();
    }
    const result = await send();
    this.sent(kind);
    return result;
  }

  /**
   * A write that the driver has given up on still runs, and gets no entry. A ROLLBACK would queue
   * behind it and could time out unsent, so only closing the connection is sure to undo it.
   */
  private rethrow(error: unknown): never {
    if (this.dialect.isAbandoned(error)) this.connection.abort();
    throw error;
  }

  private async inOwnTransaction<T>(fn: () => Promise<T>): Promise<T> {
    const { connection } = this;
    if (this.dialect.deferBegin) this.dialect.deferBegin(await this.runner.connect());
    else await connection.run(this.dialect.begin);
    this.open = this.ours = this.hasWriteLock = true;
    try {
      const result = await fn().catch((error: unknown) => this.rethrow(error));
      await this.commit(async (change) =>
        change?.detour ? change.detour(await this.runner.connect(), 'COMMIT') : connection.run(raw('COMMIT')),
      );
      return result;
    } catch (error) {
      await rollBack(connection);
      this.undo(0);
      this.ended();
      throw error;
    } finally {
      this.ours = false;
    }
  }

  private async commit<T>(send: Send<T>): Promise<T> {
    const { database, losses, inbox } = this.services;
    const together = !inbox && database.dialect.commitWithEntries && losses.onError === 'throw';
    let result: T;
    if (together && !this.isIdle && !this.doom && !this.buffer.owes) {
      result = await this.commitWithEntries(send);
    } else {
      await this.flush();
      this.refuseIfDoomed();
      result = await send();
    }
    this.sent('commit');
    return result;
  }

  private async commitWithEntries<T>(send: Send<T>): Promise<T> {
    const { entries, losses, database } = this.services;
    const [{ target }, rows] = [entries, this.buffer.take()];
    let failure: unknown;
    this.hasEntries = true;
    try {
      return await send({
        detour: (client, commit) =>
          database.dialect.commitWithEntries!(client, { target, rows, commit }, (error) => (failure = error)),
      });
    } catch (error) {
      if (failure && !database.dialect.isConflict(failure)) losses.handle(failure, 1);
      throw error;
    }
  }

  private async flush(): Promise<void> {
    if (this.isIdle || !(this.open ?? (await this.probe()))) return;
    await this.settle();
    const rows = this.buffer.take();
    if (!rows.length) return;
    const { entries, losses, database, inbox } = this.services;
    const insert = (): Promise<true> =>
      (inbox?.add(this, rows) ?? entries.insert(this.connection, rows)).then(() => true);
    try {
      await (losses.onError === 'log' ? underSavepoint(this.connection, insert) : insert());
      this.hasEntries = true;
    } catch (error) {
      // The application's own statement had failed, and its changes can only be rolled back.
      if (errorCode(error) !== database.dialect.abortedCode) await this.failed(error, rows.length);
    }
  }

  private async failed(error: unknown, entries: number): Promise<void> {
    const { losses, database } = this.services;
    // The application's retry logic looks for the error that TypeORM would give.
    if (database.dialect.isConflict(error))
      throw (this.doom = new QueryFailedError('COMMIT', [], error as Error));
    // If the database has ended the transaction, carrying on would report a commit of nothing.
    if (losses.onError === 'log' && !(await this.connection.isUsable())) throw (this.doom = error as Error);
    try {
      losses.handle(error, entries);
    } catch (refusal) {
      throw (this.doom = refusal as Error);
    }
  }

  private refuseIfDoomed(): void {
    if (this.doom) throw this.doom;
  }

  private async undoable<T>(fn: () => Promise<T>): Promise<T> {
    await this.flush();
    const { doom } = this;
    try {
      return await underSavepoint(this.connection, fn);
    } catch (error) {
      this.buffer.clear();
      this.doom = doom;
      throw error;
    }
  }

  /** Reading first would turn SQLite's wait for another process's write into an immediate error. */
  private async takeWriteLock(): Promise<void> {
    if (this.hasWriteLock) return;
    await this.connection.run(sql`UPDATE ${this.services.database.tables.head} SET id = id WHERE 0`);
    this.hasWriteLock = true;
  }

  private async connect(): Promise<void> {
    // A released runner still hands out its connection, which is someone else's by now.
    if (this.runner.isReleased) throw new QueryRunnerAlreadyReleasedError();
    this.connection = this.dialect.connection(await this.runner.connect());
  }

  private async probe(): Promise<boolean> {
    await this.connect();
    if (await this.connection.inTransaction()) return (this.open = true);
    if (this.hasEntries) this.services.onCommit();
    this.ended();
    return false;
  }

  private get depth(): number {
    return (this.runner as { transactionDepth?: number }).transactionDepth ?? 0;
  }

  private undo(depth: number): void {
    while ((this.undoing?.at(-1)?.[0] ?? -1) >= depth) this.undoing!.pop()![1]();
  }

  private ended(): void {
    this.buffer.clear();
    this.open = this.hasEntries = this.hasWriteLock = false;
    this.doom = this.id = this.undoing = undefined;
  }

  private async watched<T>(fn: () => Promise<T>): Promise<T> {
    try {
      return await fn();
    } catch (error) {
      this.open = undefined;
      throw error;
    }
  }
}
