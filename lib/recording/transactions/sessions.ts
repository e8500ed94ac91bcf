import type { EntityManager, QueryRunner } from 'typeorm';
import { currentScope } from '../../context/scope.js';
import { AuditInputError } from '../../entry/errors.js';
import { dataSourceOf, type Work } from '../../storage/database.js';
import { Session, type SessionServices } from './session.js';

/** The sessions of one data source, by query runner. */
export class Sessions {
  /** A property of the runner. A WeakMap would keep each short-lived session past its first collection. */
  private readonly key: symbol = Symbol('audit session');

  constructor(private readonly services: SessionServices) {}

  open(runner: QueryRunner): Session {
    return ((runner as unknown as Record<symbol, Session>)[this.key] = new Session(runner, this.services));
  }

  of(runner: object): Session | undefined {
    return (runner as Record<symbol, Session | undefined>)[this.key];
  }

  /** The session of the innermost `dataSource.transaction()` around the caller, or of the given manager. */
  current(manager?: EntityManager): Session | undefined {
    if (manager && dataSourceOf(manager) !== this.services.database.dataSource) {
      throw new AuditInputError(
        'The manager belongs to another data source. Use the audit services of that data source.',
      );
    }
    if (manager) return manager.queryRunner && this.of(manager.queryRunner);
    const surrounding = currentScope().transactions?.findLast(
      ({ open, queryRunner }) => open && this.of(queryRunner),
    );
    return surrounding && this.of(surrounding.queryRunner);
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
    return this.current()?.read(work) ?? this.services.database.read(work);
  }
}
