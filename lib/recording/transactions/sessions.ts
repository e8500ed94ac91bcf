import type { EntityManager, QueryRunner } from 'typeorm';
import { currentScope } from '../../context/scope.js';
import { AuditInputError } from '../../entry/errors.js';
import { dataSourceOf, type Work } from '../../storage/database.js';
import type { Inbox } from './inbox.js';
import { watchPinning } from './pinned-runner.js';
import { Session, type SessionServices } from './session.js';

/** The sessions of one data source, by query runner. */
export class Sessions {
  /** A property of the runner. A WeakMap would keep each short-lived session past its first collection. */
  private readonly key: symbol = Symbol('audit session');
  private pinned: (() => QueryRunner | undefined) | undefined;

  constructor(private readonly services: SessionServices) {}

  get inbox(): Inbox<Session> | undefined {
    return this.services.inbox;
  }

  set inbox(inbox: Inbox<Session> | undefined) {
    this.services.inbox = inbox;
  }

  open(runner: QueryRunner): Session {
    return ((runner as unknown as Record<symbol, Session>)[this.key] = new Session(runner, this.services));
  }

  close(runner: QueryRunner): void {
    Reflect.deleteProperty(runner, this.key);
  }

  /** From now on, the transaction of a transactional test is everyone's. Call it once the hooks are in place. */
  followPinning(): void {
    this.pinned = watchPinning(this.services.database.dataSource);
  }

  of(runner: object): Session | undefined {
    return (runner as Record<symbol, Session | undefined>)[this.key];
  }

  /** The session of the innermost `dataSource.transaction()` around the caller, of the given manager, or of a transactional test. */
  current(manager?: EntityManager): Session | undefined {
    if (manager && dataSourceOf(manager) !== this.services.database.dataSource) {
      throw new AuditInputError(
        'The manager belongs to another data source. Use the audit services of that data source.',
      );
    }
    const surrounding = (): object | undefined =>
      currentScope().transactions?.findLast(({ open, queryRunner }) => open && this.of(queryRunner))
        ?.queryRunner;
    const runner = (manager ? manager.queryRunner : surrounding()) ?? this.pinned?.();
    return runner && this.of(runner);
  }

  /** Runs `fn` with the caller's session, or with one of its own if the caller is in no transaction. */
  async use<T>(manager: EntityManager | undefined, fn: (session: Session) => Promise<T>): Promise<T> {
    const current = this.current(manager);
    if (current) return fn(current);
    const { dataSource, sharedGate } = this.services.database;
    const runner = dataSource.createQueryRunner('master');
    try {
      return await fn(this.of(runner)!);
    } finally {
      if (!sharedGate) await runner.release();
    }
  }

  /** Reads the audit tables without taking a second connection while the caller holds one. */
  read<T>(work: Work<T>): Promise<T> {
    const { database, inbox } = this.services;
    return (
      this.current()?.read(work) ??
      (inbox ? inbox.catchUp().then(() => database.read(work)) : database.read(work))
    );
  }
}
