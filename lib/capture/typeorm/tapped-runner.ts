import { AuditRecordError } from '../../entry/errors.js';
import type { Send, Session } from '../../recording/transactions/session.js';
import type { Catalog } from '../plan/catalog.js';
import { forgetAccess } from '../plan/table-access.js';
import type { TablePlan } from '../plan/table-plan.js';
import type { Bound, NestedWrites, QueryResult, Statement, Workbench } from '../statements/statement.js';
import { asApplication } from './application-error.js';
import type { AuditSubscriber } from './audit.subscriber.js';
import { commenting, uncommented } from './comments.js';
import type { Query, RunnerTap } from './hooks.js';
import type { ReasonGuard } from './reason-guard.js';
import type { StatementCapture } from './statement-capture.js';

/** A statement that may change which columns there are, or who may read them. */
const CHANGES_ACCESS = /(?:^|;|\*\/)\s*(?:alter|create|drop|rename|grant|revoke)\b/i;

/** What the runners of one data source share. */
interface Source {
  readonly catalog: Catalog;
  readonly capture: StatementCapture;
  readonly subscriber: AuditSubscriber;
  readonly reasons: ReasonGuard;
  readonly hasTriggers: boolean;
  isLeftToTriggers(table: TablePlan): boolean;
  /** The write that was built with these parameters, if it is to be captured. */
  statementFor(parameters: unknown, text: string): Statement | undefined;
}

/**
 * Routes one query runner's statements: to capture, or past its session. It is a class because V8 may
 * put the objects of a literal in the old generation, where they would keep each runner alive.
 */
export class TappedRunner implements RunnerTap {
  constructor(
    private readonly source: Source,
    private readonly session: Session,
    private readonly send: Query,
  ) {}

  query(text: string, parameters: unknown, structured: boolean | undefined): Promise<unknown> {
    const { session, source } = this;
    if (session.runner.isReleased) return this.send(text, parameters, structured);
    const statement = structured ? source.statementFor(parameters, text) : undefined;
    const plain = statement?.plain ?? [text, parameters as unknown[]];
    // Builders ask for a structured result, and raw SQL does not.
    const within = structured ? this.nestedIn(plain) : undefined;
    const refusal = source.reasons.refusal(
      plain,
      within ? 'always' : source.hasTriggers ? 'unless built' : 'never',
    );
    if (refusal) return Promise.reject(refusal);
    const nested =
      !statement && within?.tables.every((table) => source.isLeftToTriggers(table)) ? undefined : within;
    if (statement ?? nested) {
      const comment = commenting(plain[0], text)!;
      const send = this.sender(plain, comment);
      return asApplication(source.capture.statement(session, statement, send, nested, comment), plain);
    }
    const passing = this.pass(text, parameters, structured);
    if (structured || !CHANGES_ACCESS.test(text)) return asApplication(passing);
    return asApplication(passing.finally(() => forgetAccess(source.catalog.tables.values())));
  }

  hasNestedWrites(statement: Bound): boolean {
    return this.nestedIn(statement) !== undefined;
  }

  private nestedIn(statement: Bound): NestedWrites | undefined {
    const { capture, catalog } = this.source;
    return capture.recorder.looksAway ? undefined : capture.strategy.nestedWrites?.(statement, catalog);
  }

  private pass(text: string, parameters: unknown, structured: boolean | undefined): Promise<unknown> {
    const { session } = this;
    const send: Send<unknown> = (change) =>
      this.send(change?.text ?? text, parameters, structured, change?.detour);
    if (!this.source.subscriber.hasCompany()) return session.pass(text, send, false, structured);
    return session.pass(text, (change) => session.lend(() => send(change)), true, structured);
  }

  async clearTable(path: string, cascade: boolean, truncate: () => Promise<void>): Promise<void> {
    const { session } = this;
    const { catalog, capture } = this.source;
    const table = capture.recorder.looksAway ? undefined : catalog.table(path);
    if (!table || session.runner.isReleased) return truncate();
    this.source.reasons.refuseClearing(table, cascade);
    await capture.strategy.clear({
      table,
      cascade,
      catalog,
      session,
      truncate,
      capture: (plain, perform) =>
        asApplication(capture.run(session, [table], this.sender(plain), perform), plain),
    });
  }

  release(giveBack: () => Promise<void>): Promise<void> {
    return this.session.release(giveBack);
  }

  private sender(plain: Bound, comment = uncommented): Workbench['send'] {
    return (change) => {
      const [text, values] = change?.bound ?? plain;
      // A detour finds its way in the text as it was built.
      const bound: Bound = [change?.detour ? text : comment(text), values];
      const send = (): Promise<QueryResult> =>
        this.send(...bound, true, change?.detour) as Promise<QueryResult>;
      return this.source.subscriber.hasCompany() ? this.sendPastSubscribers(bound, send) : send();
    };
  }

  /** An `afterQuery` subscriber that throws takes the result away from a write that has happened. */
  private async sendPastSubscribers([text]: Bound, send: () => Promise<QueryResult>): Promise<QueryResult> {
    const { session } = this;
    const outcome = this.source.subscriber.watch(session.runner, text);
    try {
      return await session.lend(send);
    } catch (cause) {
      const message =
        'An afterQuery subscriber threw after a write, which therefore has no entry. Let the error roll the transaction back, or catch it in the subscriber.';
      if (outcome.succeeded) await session.unrecorded(new AuditRecordError(message, { cause }));
      throw cause;
    } finally {
      outcome.stop();
    }
  }
}
