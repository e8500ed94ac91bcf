import type { DataSource, QueryRunner } from 'typeorm';
import { AuditRecordError } from '../../entry/errors.js';
import type { Sessions } from '../../recording/transactions/sessions.js';
import type { Catalog } from '../plan/catalog.js';
import type { Plans } from '../plan/plans.js';
import { learnAccess, withChildren } from '../plan/table-access.js';
import type { TablePlan } from '../plan/table-plan.js';
import { canGiveEntries } from '../statements/cascades.js';
import type { Bound, Statement } from '../statements/statement.js';
import { AuditSubscriber } from './audit.subscriber.js';
import { describeStatement, type WriteBuilder } from './builders.js';
import { BuiltStatements } from './built-statements.js';
import { commenting } from './comments.js';
import { installTap, tapRunner, type Query, type ResetWatcher, type RunnerTap, type Tap } from './hooks.js';
import { ReasonGuard } from './reason-guard.js';
import { checkInternals } from './self-test.js';
import type { StatementCapture } from './statement-capture.js';
import { TappedRunner } from './tapped-runner.js';

/** Decides which statements of a data source are captured. */
export class DataSourceTap implements Tap {
  readonly subscriber: AuditSubscriber;
  readonly reasons: ReasonGuard;
  isPersisting = false;
  private readonly built = new BuiltStatements();

  constructor(
    readonly dataSource: DataSource,
    private readonly plans: Plans,
    private readonly sessions: Sessions,
    readonly capture: StatementCapture,
    readonly resets: ResetWatcher,
  ) {
    this.subscriber = new AuditSubscriber(dataSource);
    this.reasons = new ReasonGuard(plans, capture.recorder);
  }

  get catalog(): Catalog {
    return this.plans.current;
  }

  get recordsReads(): boolean {
    return this.catalog.readRoots.size > 0;
  }

  get hasTriggers(): boolean {
    return this.sessions.inbox !== undefined;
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
    this.sessions.followPinning();
    try {
      await checkInternals(this.dataSource, [...this.catalog.tables.values()], (parameters) =>
        this.statementFor(parameters),
      );
      // A table of which nothing is learnt here is asked about at its first write.
      await this.sessions
        .read((connection) => learnAccess(connection, this.catalog.tables.values()))
        .catch(() => undefined);
      return detach;
    } catch (error) {
      detach();
      throw error;
    }
  }

  building(builder: WriteBuilder): Bound | undefined {
    const { mainAlias } = builder.expressionMap;
    const table = this.watched(mainAlias?.hasMetadata ? mainAlias.metadata.tablePath : mainAlias?.tablePath);
    const { queryRunner } = builder as { queryRunner?: QueryRunner };
    const isUnhooked = queryRunner?.manager && !this.sessions.of(queryRunner);
    if (isUnhooked && (table ?? this.sessions.inbox)) tapRunner(queryRunner, this);
    if (!table) return undefined;
    const [isLeft, mustJudge] = [this.isLeftToTriggers(table), this.reasons.mustJudge(table)];
    if (isLeft && !mustJudge) return undefined;
    const statement = describeStatement(builder, table, this.dataSource, this.capture.strategy);
    if (mustJudge) this.reasons.judge(builder, statement);
    if (isLeft) return statement.plain;
    if (canGiveEntries(statement)) this.built.add(statement);
    return statement.plain;
  }

  runner(runner: QueryRunner, query: Query): RunnerTap | undefined {
    if (this.sessions.of(runner)) return undefined;
    const session = this.sessions.open(runner);
    session.defersBegin = this.isPersisting;
    return new TappedRunner(this, session, query);
  }

  forget(runner: QueryRunner): void {
    this.sessions.close(runner);
  }

  /** `text` is what has reached the runner, perhaps through a library that wraps its `query()`. */
  statementFor(parameters: unknown, text?: string): Statement | undefined {
    const statement = Array.isArray(parameters) ? this.built.take(parameters, text) : undefined;
    if (!statement || text === undefined || commenting(statement.plain[0], text)) return statement;
    throw new AuditRecordError(
      `Something has rewritten a write to ${statement.table.path} after TypeORM built it, so its rows cannot be told. Nothing was written. Change the query builder, not the runner's SQL.`,
    );
  }

  /** Whether triggers see all that a write to the table can change. */
  isLeftToTriggers(table: TablePlan): boolean {
    const { inbox } = this.sessions;
    return (
      inbox !== undefined &&
      withChildren(table).every(({ isRecorded, metadata }) => !isRecorded || inbox.trusts(metadata.tablePath))
    );
  }

  private watched(path: string | undefined): TablePlan | undefined {
    const table = path === undefined ? undefined : this.catalog.watched(path);
    return table && !this.capture.recorder.looksAway ? table : undefined;
  }
}
