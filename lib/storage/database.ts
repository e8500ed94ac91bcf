import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { DataSource } from 'typeorm';
import { AuditError } from '../entry/errors.js';
import type { Connection, Dialect } from './dialect.js';
import { Gate } from './gate.js';
import type { Tables } from './layout.js';
import { raw } from './sql.js';

export type Work<T> = (connection: Connection) => Promise<T>;

/** SQLite's one connection stayed in a transaction of the application. */
export class DatabaseBusyError extends AuditError {
  override name = 'DatabaseBusyError';
}

/** How long the module's own work waits for an application's transaction on SQLite. */
const PATIENCE_MS = 10_000;

/** Gives the module's own work a connection, apart from every transaction of the application. */
export class Database {
  /** Set on SQLite, where the application and the module share one connection. */
  readonly sharedGate: Gate | undefined;

  constructor(
    readonly dataSource: DataSource,
    readonly dialect: Dialect,
    readonly tables: Tables,
  ) {
    this.sharedGate = dialect.isShared ? new Gate() : undefined;
  }

  /** Reads from the primary, outside any transaction. `work` must not use the database in another way. */
  async read<T>(work: Work<T>): Promise<T> {
    if (!this.sharedGate) return this.connected(work);
    // SQLite answers without ever leaving the event loop, so a long scan would starve it.
    await nextTurn();
    return this.sharedGate.shared(() => this.connected(work));
  }

  /** Runs `work` in a transaction of its own. `work` must not use the database in another way. */
  async write<T>(work: Work<T>, patienceMs = PATIENCE_MS): Promise<T> {
    if (!this.sharedGate) return this.connected((connection) => this.transaction(connection, work));
    const deadline = Date.now() + patienceMs;
    await nextTurn();
    for (;;) {
      const done = await this.sharedGate.exclusive(() =>
        this.connected(async (connection) =>
          (await connection.inTransaction())
            ? undefined
            : { result: await this.transaction(connection, work) },
        ),
      );
      if (done) return done.result;
      if (Date.now() >= deadline) {
        throw new DatabaseBusyError(
          'SQLite has one connection, and a transaction of the application is open on it. Call this outside the transaction.',
        );
      }
      await sleep(2);
    }
  }

  /** Runs `work` in a transaction on a connection that has none. */
  async transaction<T>(connection: Connection, work: Work<T>): Promise<T> {
    for (const statement of this.dialect.beginOwn) await connection.run(statement);
    try {
      const result = await work(connection);
      await connection.run(raw('COMMIT'));
      return result;
    } catch (error) {
      await rollBack(connection);
      throw error;
    }
  }

  /** Reads one moment, wherever that holds up no writer. On SQLite the data source must serve nothing else meanwhile. */
  inSnapshot<T>(work: Work<T>): Promise<T> {
    return this.read(async (connection) =>
      (await this.dialect.beginSnapshot(connection))
        ? work(connection).finally(() => rollBack(connection))
        : work(connection),
    );
  }

  /** Writes zeros over what `fn` deletes, where the database can be told to. */
  overwriting<T>(connection: Connection, fn: () => Promise<T>): Promise<T> {
    return this.dialect.shredder?.overwriting(connection, fn) ?? fn();
  }

  /** Destroys older copies of pages, unless a transaction still needs them. */
  async dropOldPages(): Promise<void> {
    const { shredder } = this.dialect;
    if (shredder) await this.sharedGate!.exclusive(() => this.connected(shredder.dropOldPages));
  }

  private async connected<T>(work: Work<T>): Promise<T> {
    const runner = this.dataSource.driver.createQueryRunner('master');
    try {
      return await work(this.dialect.connection(await runner.connect()));
    } finally {
      // Releasing SQLite's shared runner would clear state that belongs to the application.
      if (!this.sharedGate) await runner.release();
    }
  }
}

/** For use while another error is on its way, which says why if this fails too. */
export async function rollBack(connection: Connection, savepoint?: string): Promise<void> {
  try {
    await connection.run(raw(savepoint ? `ROLLBACK TO SAVEPOINT ${savepoint}` : 'ROLLBACK'));
    if (savepoint) await connection.run(raw(`RELEASE SAVEPOINT ${savepoint}`));
  } catch {
    // pg drops a statement that times out in its queue, and would pool the open transaction.
    if (!savepoint) connection.abort();
  }
}

let savepoints = 0;

/** Runs `fn`, and undoes what it did if it throws or returns undefined. */
export async function underSavepoint<T>(connection: Connection, fn: () => Promise<T>): Promise<T> {
  // MySQL replaces a savepoint of the same name instead of nesting it.
  const name = `audit_${++savepoints}`;
  await connection.run(raw(`SAVEPOINT ${name}`));
  let result: T | undefined;
  try {
    return (result = await fn());
  } finally {
    if (result === undefined) await rollBack(connection, name);
    else await connection.run(raw(`RELEASE SAVEPOINT ${name}`));
  }
}

/** TypeORM 1 calls it `dataSource`; 0.3 has only `connection`. */
export function dataSourceOf(owner: object): DataSource {
  const { dataSource, connection } = owner as { dataSource?: DataSource; connection: DataSource };
  return dataSource ?? connection;
}
