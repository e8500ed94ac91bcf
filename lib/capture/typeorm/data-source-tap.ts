import type { DataSource, QueryRunner } from 'typeorm';
import { currentScope } from '../../context/scope.js';
import type { Sessions } from '../../recording/transactions/sessions.js';
import type { Catalog } from '../plan/catalog.js';
import type { TablePlan } from '../plan/table-plan.js';
import { canGiveEntries } from '../statements/cascades.js';
import type { Bound, Statement } from '../statements/statement.js';
import { AuditSubscriber } from './audit.subscriber.js';
import { describeStatement, type WriteBuilder } from './builders.js';
import { installTap, tapRunner, type Query, type RunnerTap, type Tap } from './hooks.js';
import { checkInternals } from './self-test.js';
import type { StatementCapture } from './statement-capture.js';
import { TappedRunner } from './tapped-runner.js';

/** Decides which statements of a data source are captured. */
export class DataSourceTap implements Tap {
  readonly recordsReads: boolean;
  readonly subscriber: AuditSubscriber;
  /** A builder hands the very array of parameters that it was given to its runner, which identifies the statement. */
  private newest: Statement | undefined;
  /** Those that were built and not sent right away. A WeakMap for all would be slow to collect. */
  private readonly older = new WeakMap<object, Statement>();

  constructor(
    readonly dataSource: DataSource,
    readonly catalog: Catalog,
    private readonly sessions: Sessions,
    readonly capture: StatementCapture,
  ) {
    this.subscriber = new AuditSubscriber(dataSource);
    this.recordsReads = [...catalog.entities.values()].some(({ rules }) => rules.shapersFor('read'));
  }

  get hasOneRunner(): boolean {
    return this.capture.strategy.dialect.isShared;
  }

  /** Returns how to detach. */
  async attach(): Promise<() => void> {
    const untap = installTap(this.dataSource, this);
    const detach = (): void => {
      untap();
      this.subscriber.unregister();
    };
    this.subscriber.register();
    try {
      await checkInternals(this.dataSource, [...this.catalog.tables.values()], (parameters) =>
        this.statementFor(parameters),
      );
      return detach;
    } catch (error) {
      detach();
      throw error;
    }
  }

  building(builder: WriteBuilder): Bound | undefined {
    const { mainAlias } = builder.expressionMap;
    const table = this.watched(mainAlias?.hasMetadata ? mainAlias.metadata.tablePath : mainAlias?.tablePath);
    if (!table) return undefined;
    const statement = describeStatement(builder, table, this.dataSource, this.capture.strategy);
    if (this.newest) this.older.set(this.newest.plain[1], this.newest);
    this.newest = canGiveEntries(statement) ? statement : undefined;
    const { queryRunner } = builder as { queryRunner?: QueryRunner };
    if (queryRunner?.manager && !this.sessions.of(queryRunner)) tapRunner(queryRunner, this);
    return statement.plain;
  }

  runner(runner: QueryRunner, query: Query): RunnerTap {
    return new TappedRunner(this, this.sessions.open(runner), query);
  }

  statementFor(parameters: unknown): Statement | undefined {
    const { newest } = this;
    if (!Array.isArray(parameters)) return undefined;
    if (newest?.plain[1] !== parameters) return this.older.get(parameters);
    this.newest = undefined;
    return newest;
  }

  private watched(path: string | undefined): TablePlan | undefined {
    const table = path === undefined ? undefined : this.catalog.watched(path);
    return table && !currentScope().suppressed ? table : undefined;
  }
}
