import type { Losses } from '../../recording/pipeline/losses.js';
import type { Recorder, Stamp } from '../../recording/pipeline/recorder.js';
import type { Session } from '../../recording/transactions/session.js';
import { errorCode } from '../../storage/dialect.js';
import { changesOf } from '../change-facts.js';
import { ChangeRecorder, UnreadRows, isShaped } from '../change-recorder.js';
import { forgetAccess, readable, withChildren } from '../plan/table-access.js';
import type { TablePlan } from '../plan/table-plan.js';
import { perform } from '../statements/perform.js';
import { Spill } from '../statements/spill.js';
import type {
  CaptureStrategy,
  NestedWrites,
  Perform,
  QueryResult,
  Statement,
  Workbench,
} from '../statements/statement.js';

/** Runs a write and records what it changed, as one step of its transaction. */
export class StatementCapture {
  constructor(
    readonly strategy: CaptureStrategy,
    readonly recorder: Recorder,
    private readonly losses: Losses,
  ) {}

  /** A statement may be captured itself, for the writes that are `nested` in it, or both. */
  statement(
    session: Session,
    statement: Statement | undefined,
    send: Workbench['send'],
    nested: NestedWrites | undefined,
    rewrite: Workbench['rewrite'],
  ): Promise<QueryResult> {
    const addsOnly = statement?.kind === 'insert' && statement.onConflict !== 'update';
    const own: Perform = async (bench) =>
      statement ? perform(statement, bench) : { result: await bench.send(), changes: [] };
    const tables = [...(statement ? [statement.table] : []), ...(nested?.tables ?? [])];
    return this.run(session, tables, send, async (bare) => {
      const bench = { ...bare, rewrite };
      if (!addsOnly && session.buffer.owes) await session.settle();
      return nested ? nested.around(bench, own) : own(bench);
    });
  }

  /** The statement's own table comes first. */
  run(
    session: Session,
    tables: readonly TablePlan[],
    send: Workbench['send'],
    write: Perform,
  ): Promise<QueryResult> {
    const counter = this.recorder.pauseCounter;
    const shaped = !counter && tables.some((table) => isShaped(table, this.recorder));
    let [hasWritten, hasRecorded] = [false, false];
    const step = async (): Promise<QueryResult> => {
      const stamp = counter ? undefined : this.stamp(session);
      if (!stamp && !counter) return send();
      const spills: Spill[] = [];
      try {
        const { result, changes, inserted } = await write({
          strategy: this.strategy,
          connection: session.connection,
          send: (change) => send(change).then((sent) => ((hasWritten = true), sent)),
          spill: () => spills[spills.push(new Spill()) - 1]!,
          giveUp: (reason) => (counter ? undefined : this.losses.handle(reason, 1)),
        });
        if (!stamp) {
          let rows = inserted?.length ?? 0;
          for await (const batch of changes)
            rows += batch.table.junction ? batch.pairs.length : changesOf(batch).length;
          session.onRollback(counter!.count(rows));
          return result;
        }
        const recorder = new ChangeRecorder(this.recorder, this.losses, session, stamp);
        hasRecorded = true;
        await session.recording(() => {
          if (!inserted) return recorder.record(changes);
          const unread = new UnreadRows(recorder, tables[0]!, inserted);
          // The user's code must run, and be able to fail, within the statement that it is about.
          return shaped ? unread.settle() : session.owe(unread);
        });
        return result;
      } finally {
        for (const each of spills) each.close();
      }
    };
    const paths = (): string[] => tables.flatMap(withChildren).map(({ metadata }) => metadata.tablePath);
    const attempt = (): Promise<QueryResult> => session.selfRecorded(paths, step);
    const { dialect, provokesDeadlocks = false } = this.strategy;
    // Once the user's code may have seen the change, it must not see it again.
    const isPassing = (error: unknown): boolean =>
      provokesDeadlocks && !hasRecorded && dialect.isConflict(error);
    return session.change(attempt, shaped, isPassing).catch(async (error: unknown) => {
      if (!dialect.isUnreadable(error) && !dialect.isUnreadable((error as Error | undefined)?.cause))
        throw error;
      // Someone else may have dropped a column, or revoked a right, since the database was asked.
      const wasKnown = tables.some(({ access }) => access);
      forgetAccess(tables.flatMap(withChildren));
      if (hasWritten || !wasKnown) throw error;
      const retry = async (): Promise<QueryResult> => {
        for (const table of tables.flatMap(withChildren))
          if ((await readable(session.connection, table)).unread.length) return attempt();
        throw error;
      };
      return session.change(retry, shaped).catch((again: unknown) => {
        throw errorCode(again) === dialect.abortedCode ? error : again;
      });
    });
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
}
