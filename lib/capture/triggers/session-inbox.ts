import { logger } from '../../context/logger.js';
import { currentScope, extendScope } from '../../context/scope.js';
import type { EntryRow } from '../../entry/entry-row.js';
import { messageOf } from '../../entry/errors.js';
import { waitAtMost } from '../../entry/time-limit.js';
import type { Losses } from '../../recording/pipeline/losses.js';
import type { Stamp } from '../../recording/pipeline/recorder.js';
import type { Inbox } from '../../recording/transactions/inbox.js';
import { lendToShapers } from '../../recording/transactions/lend-to-shapers.js';
import type { Session } from '../../recording/transactions/session.js';
import type { Sessions } from '../../recording/transactions/sessions.js';
import { statementKind, type StatementKind } from '../../recording/transactions/statement-kind.js';
import { DatabaseBusyError, underSavepoint } from '../../storage/database.js';
import { sql, type Sql } from '../../storage/sql.js';
import type { Twin } from '../../storage/tables/inbox-table.js';
import { argsOf, isShaped } from '../change-recorder.js';
import type { TablePlan } from '../plan/table-plan.js';
import { readByKey } from '../statements/row-reads.js';
import type { DrainParts, InboxDrain } from './drain.js';
import type { Shape } from './inbox-reader.js';

export interface SessionInboxParts extends DrainParts {
  drain: InboxDrain;
  losses: Losses;
  sessions: Sessions;
  trusts(table: string): boolean;
  /** A statement has changed tables, or may have. Others cannot see that while `isPending` holds. */
  onSchemaChange(isPending: () => boolean): void;
  /** The application is about to work in these schemas, or in any. It waits for this. */
  onSchemas(schemas: string[] | undefined, isPending: () => boolean): Promise<void>;
}

/** How long a read in a transaction waits for a drain, which needs another connection. */
const PATIENCE_MS = 1000;
const DDL = /\b(?:alter|create|drop|rename)\s+(?:\w+\s+){0,3}?(?:table|trigger|view|schema|function)\b/i;
const CREATION = /\bcreate\s+(?:\w+\s+)?table\b/i;

/** What the inbox means for the application's own statements and transactions. */
export class SessionInbox implements Inbox<Session> {
  private stalled: Promise<unknown> | undefined;
  private statements = 0;

  constructor(private readonly parts: SessionInboxParts) {}

  /** A SELECT that the application wrote itself may call a function that writes. */
  concerns(kind: StatementKind, text: string, isBuilt: boolean): boolean {
    return (
      kind === 'write' ||
      kind === 'other' ||
      (kind === 'read' && !isBuilt && !this.parts.carrier.untold?.test(text)) ||
      this.parts.carrier.steering.includes(kind)
    );
  }

  async carry<T>(
    session: Session,
    kind: StatementKind,
    text: string,
    send: () => Promise<T>,
    mark = '',
  ): Promise<T> {
    const { claims, carrier } = this.parts;
    const { suppressed, selfRecorded, shaping } = currentScope();
    const claim = claims.text({
      stamp: this.stamp(session, text),
      skip: suppressed || selfRecorded,
      shaping,
    });
    const tag = tagOf(session) + mark;
    const statement = { kind, claim: tag + claim, seal: claims.sealer(tag, claim) };
    const sent = carrier.carry(await session.runner.connect(), statement, send);
    if (kind !== 'other' || !DDL.test(text)) return sent;
    const result = await sent.finally(() => this.parts.onSchemaChange(inTransaction(session)));
    const isNewTable =
      CREATION.test(text) && this.named(text, (table) => table.schemas.of(table) === undefined);
    if (isNewTable && !session.runner.isTransactionActive) await this.parts.onSchemas(undefined, () => false);
    return result;
  }

  choosesSchema(text: string): boolean {
    return this.parts.catalog().dialect.schemas?.choosing.test(text) ?? false;
  }

  /** Another program may have made the schema a moment ago, and then it has no triggers yet. */
  async schemaChosen(session: Session): Promise<void> {
    const connection = session.dialect.connection(await session.runner.connect());
    await this.parts.onSchemas(
      await this.parts.catalog().dialect.schemas!.chosen(connection),
      inTransaction(session),
    );
  }

  trusts(table: string): boolean {
    return this.parts.trusts(table);
  }

  isShaped(text: string): boolean {
    const { recorder } = this.parts;
    return (
      !recorder.looksAway &&
      !currentScope().selfRecorded &&
      this.named(text, (table) => recorder.pauseCounter !== undefined || isShaped(table, recorder))
    );
  }

  /** The statement's rows make way for finished entries, while its locks still keep their records' order. */
  async shaped<T>(session: Session, text: string, send: () => Promise<T>): Promise<T> {
    const { inbox, drain } = this.parts;
    const mark = `-${++this.statements}`;
    const where = inbox.tagged(`${tagOf(session)}${mark}.`, drain.backlogEnd);
    const result = await this.carry(session, 'write', text, send, mark);
    await session.recording(async () => {
      for (let isDone = false; !isDone;) {
        const { rows, isLast } = await inbox.page(session.connection, sql`${where} AND ${drain.own}`);
        const { entries, done, unreadable, gaps } = await drain.reader.read(
          rows,
          this.shapeIn(session),
          (work) => work(session.connection),
        );
        const counter = this.parts.recorder.pauseCounter;
        if (counter) session.onRollback(counter.count(rows.filter(({ gap }) => gap === null).length));
        // The drain has the means to report these, and shapes the rest.
        if (unreadable.length || gaps.length) return;
        await inbox.remove(session.connection, done);
        await session.add(entries);
        isDone = isLast;
      }
    });
    return result;
  }

  add(session: Session, rows: readonly EntryRow[]): Promise<void> {
    const { inbox, carrier } = this.parts;
    const insert = (): Promise<void> => inbox.add(session.connection, rows, tagOf(session));
    return carrier.keepingLastId?.(session.connection, insert) ?? insert();
  }

  async hasRows({ connection }: Session): Promise<boolean> {
    return (await this.parts.inbox.newest(connection, this.parts.drain.own)) !== undefined;
  }

  release(handle: unknown): void {
    this.parts.carrier.release?.(handle);
  }

  /** A failure is the sealer's to report: the entries that are there can still be read. */
  async catchUp(): Promise<void> {
    const { drain, database, sessions } = this.parts;
    // The user's code may be running for the drain itself.
    if (currentScope().shaping) return;
    const failure = await drain.drain().catch((error: unknown) => error);
    if (failure instanceof DatabaseBusyError)
      await sessions.of(database.dataSource.createQueryRunner())?.read(() => Promise.resolve());
  }

  /**
   * Other transactions' rows are left to the drain, as taking them would hold them back until this one
   * ends. Only if the drain gets no connection are they taken too: they must not get later ids than these.
   */
  async takeOwn(
    session: Session,
    { isOwn, hasWritten }: { isOwn: boolean; hasWritten: boolean },
  ): Promise<void> {
    const { inbox, drain } = this.parts;
    const { connection } = session;
    if (currentScope().shaping || (session.isShared && !(await this.hasRows(session)))) return;
    const own = inbox.tagged(tagOf(session));
    const hasOthers = async (): Promise<boolean> =>
      (await inbox.newest(connection, sql`${drain.own} AND NOT (${own})`)) !== undefined;
    // Asking would fix the transaction's snapshot, so it comes last.
    const mustWait =
      !session.isShared && (isOwn || drain.isBehind || drain.isDraining || (await hasOthers()));
    const takesAll = session.isShared || (mustWait && !(await this.drained()));
    if (!takesAll) return hasWritten ? this.take(session, sql`${drain.own} AND ${own}`) : undefined;
    // Under a snapshot, or in a transaction that may only read, this fails, and the rows stay for the drain.
    await underSavepoint(connection, () =>
      this.take(session, drain.own, !session.isShared).then(() => true),
    ).catch(() => undefined);
  }

  private async take(session: Session, where: Sql, onePage = false): Promise<void> {
    const { inbox, drain } = this.parts;
    const { connection } = session;
    for (let isDone = false; !isDone;) {
      const { rows, isLast } = await inbox.page(connection, where);
      const twinsOf = (entityIds: string[]): Promise<Twin[]> =>
        inbox.twinsOf(connection, rows[0]!.id, entityIds);
      if (rows.length)
        this.parts.onGaps(
          await drain.store(
            connection,
            await drain.reader.read(rows, this.shapeIn(session), (work) => work(connection), twinsOf),
          ),
        );
      isDone = isLast || onePage;
    }
  }

  /** After one wait in vain, nobody waits until the drain has moved. */
  private async drained(): Promise<boolean> {
    if (this.stalled) return false;
    const draining = this.parts.drain.drain().catch(() => undefined);
    if (await waitAtMost(PATIENCE_MS, draining)) return true;
    this.stalled ??= draining.finally(() => (this.stalled = undefined));
    return false;
  }

  /** Excluded and masked values are not in the inbox, so the user's code gets them from the row itself. */
  private shapeIn(session: Session): Shape {
    const { recorder, losses } = this.parts;
    return async (
      change,
      draft,
      shapers,
      {
        table,
        schema,
        images: {
          pair: [before, after],
          unchanged,
        },
      },
    ) => {
      try {
        const args = argsOf(change, session.runner.manager);
        const isWhole = !after || table.junction || table.columns.every((_, at) => after[at] !== undefined);
        const [live] = isWhole
          ? []
          : await readByKey(session.connection, table.in(schema), table.matchingKeys([after]));
        if (live) {
          args.doc = change.entity.doc(
            live.map((cell, at) => (after![at] === undefined ? cell : after![at])),
          );
          if (before)
            args.previousDoc = change.entity.doc(
              table.columns.map((_, at) => (unchanged.includes(at) ? live : before)[at]!),
            );
        }
        return await lendToShapers(session, losses, () => recorder.shape(draft, args, shapers));
      } catch (error) {
        losses.handle(error, 1);
        return null;
      }
    };
  }

  /** If the `user` option fails, `onError` decides for a write to an audited table. Any other goes on with no user. */
  private stamp(session: Session, text: string): Stamp {
    const { recorder, losses } = this.parts;
    const stamp = (): Stamp => recorder.stamp(() => session.transactionId());
    try {
      return stamp();
    } catch (error) {
      const isAudited =
        statementKind(text) === 'write' && !currentScope().suppressed && this.named(text, () => true);
      if (isAudited && losses.onError === 'throw') losses.handle(error, 1);
      if (isAudited) logger.error(`A change is recorded without its user: ${messageOf(error)}`);
      return extendScope({ unit: undefined }, stamp);
    }
  }

  /** Whether the text has the name of a table that can lead to entries, and for which `test` holds. */
  private named(text: string, test: (table: TablePlan) => boolean): boolean {
    let lower: string | undefined;
    for (const table of this.parts.catalog().tables.values()) {
      if (!(table.isRecorded || table.cascades.length) || !test(table)) continue;
      if ((lower ??= text.toLowerCase()).includes(table.metadata.tableName.toLowerCase())) return true;
    }
    return false;
  }
}

function inTransaction({ runner }: Session): () => boolean {
  return () => runner.isTransactionActive && !runner.isReleased;
}

/** Marks the rows of one transaction. */
function tagOf(session: Session): string {
  return session.transactionId().slice(-16);
}
