import type { DataSource, QueryRunner } from 'typeorm';
import { replace } from '../capture/typeorm/hooks.js';
import type { Sealer } from '../chain/sealing/sealer.js';
import { outsideScope } from '../context/scope.js';
import { waitAtMost } from '../entry/time-limit.js';
import type { ChainMonitor } from '../monitoring/chain-monitor.js';
import type { Database } from '../storage/database.js';
import { migrate } from '../storage/schema.js';

interface ResetParts {
  dataSource: DataSource;
  database: Database;
  sealer: Sealer;
  monitor: ChainMonitor;
  startTriggers(migrates: boolean): Promise<void>;
  stopTriggers(): Promise<void>;
}

/** Sealing needs a connection, and the caller may hold the pool's only one. */
const PATIENCE_MS = 2000;

/** Tests drop the schema or empty every table between cases, while the application stays up. */
export class Resets {
  private dropped = false;
  private migrates = false;
  private readonly emptying: RegExp;

  constructor(private readonly parts: ResetParts) {
    const table = `\\b${parts.database.tables.prefix}(?:logs|chain|head|inbox)\\b`;
    this.emptying = new RegExp(
      `\\btruncate\\b[^;]*${table}|\\bdelete\\s+from\\s+\\S*${table}\\S*\\s*(?:;|$)`,
      'i',
    );
  }

  /** Returns how to stop. */
  follow(migrates: boolean): () => void {
    const { dataSource, database, sealer, monitor } = this.parts;
    this.migrates = sealer.mayStartChain = migrates;
    const undo = [
      replace(dataSource, 'dropDatabase', (drop) => async () => {
        await sealer.stop();
        await this.parts.stopTriggers();
        this.dropped = true;
        await drop.call(dataSource);
        monitor.forget();
      }),
      replace(dataSource, 'synchronize', (synchronize) => async (drop) => {
        await synchronize.call(dataSource, drop);
        await migrate(database);
        await this.parts.startTriggers(true);
        await this.resume();
      }),
      replace(dataSource, 'runMigrations', (run) => async (options) => {
        const done = await run.call(dataSource, options);
        if (this.dropped && migrates) await migrate(database);
        if (this.dropped || done.length) await this.parts.startTriggers(migrates);
        await this.resume();
        return done;
      }),
    ];
    return () => {
      this.dropped = false;
      for (const step of undo) step();
    };
  }

  /** The tables are back. It never rejects. */
  async resume(): Promise<void> {
    if (!this.dropped) return;
    this.dropped = false;
    await outsideScope(() => this.parts.sealer.start());
  }

  /** Whether a statement of the application empties an audit table, and may be part of a reset. */
  empties(runner: QueryRunner, text: string): boolean {
    if (!this.migrates || /^(?:SELECT|INSERT|UPDATE) /.test(text)) return false;
    return !runner.isTransactionActive && this.emptying.test(text);
  }

  /**
   * The tables are emptied one by one, and a link made in between would outlive its entry. So all is
   * sealed first. Sealing afterwards starts a new chain, once the old one is gone.
   */
  async around<T>(send: () => Promise<T>): Promise<T> {
    const { sealer, monitor } = this.parts;
    // It is refused while only some of the tables are empty.
    const seal = (): Promise<boolean> =>
      waitAtMost(
        PATIENCE_MS,
        sealer.seal().catch(() => undefined),
      );
    await seal();
    const result = await send();
    monitor.probed = undefined;
    await seal();
    return result;
  }
}
