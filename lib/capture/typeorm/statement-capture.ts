import type { Losses } from '../../recording/pipeline/losses.js';
import type { Recorder, Stamp } from '../../recording/pipeline/recorder.js';
import type { Session } from '../../recording/transactions/session.js';
import { ChangeRecorder, UnreadRows } from '../change-recorder.js';
import type { TablePlan } from '../plan/table-plan.js';
import { Spill } from '../statements/spill.js';
import type { CaptureStrategy, QueryResult, Statement, Workbench, Written } from '../statements/statement.js';

/** Runs a write and records what it changed, as one step of its transaction. */
export class StatementCapture {
  constructor(
    readonly strategy: CaptureStrategy,
    private readonly recorder: Recorder,
    private readonly losses: Losses,
  ) {}

  statement(session: Session, statement: Statement, send: Workbench['send']): Promise<QueryResult> {
    const addsOnly = statement.kind === 'insert' && statement.onConflict !== 'update';
    return this.run(session, statement.table, send, async (bench) => {
      if (!addsOnly && session.buffer.owes) await session.settle();
      return statement.kind === 'insert'
        ? this.strategy.insert(statement, bench)
        : this.strategy.updateOrDelete(statement, bench);
    });
  }

  run(
    session: Session,
    table: TablePlan,
    send: Workbench['send'],
    perform: (bench: Workbench) => Promise<Written>,
  ): Promise<QueryResult> {
    const shaped = this.isShaped(table, new Set());
    return session.change(async () => {
      const stamp = this.stamp(session);
      if (!stamp) return send();
      const spills: Spill[] = [];
      const spill = (): Spill => spills[spills.push(new Spill()) - 1]!;
      try {
        const { result, changes, inserted } = await perform({
          strategy: this.strategy,
          connection: session.connection,
          send,
          spill,
        });
        const recorder = new ChangeRecorder(this.recorder, this.losses, session, stamp);
        await session.recording(() => {
          if (!inserted) return recorder.record(changes);
          const unread = new UnreadRows(recorder, table, inserted);
          // The user's code must run, and be able to fail, within the statement that it is about.
          return shaped ? unread.settle() : session.owe(unread);
        });
        return result;
      } finally {
        for (const each of spills) each.close();
      }
    }, shaped);
  }

  /** Undefined if the `user` option fails and `onError` lets the write go ahead. */
  private stamp(session: Session): Stamp | undefined {
    try {
      return this.recorder.stamp(() => session.transactionId());
    } catch (error) {
      this.losses.handle(error, 1);
      return undefined;
    }
  }

  private isShaped(table: TablePlan, seen: Set<TablePlan>): boolean {
    if (seen.size === seen.add(table).size) return false;
    const entities = table.junction ? [table.junction.subject] : table.entities;
    return (
      entities.some(({ rules }) => rules.allShapers.some((shapers) => this.recorder.shapes(shapers))) ||
      table.cascades.some(({ child }) => this.isShaped(child, seen))
    );
  }
}
