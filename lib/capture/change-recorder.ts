import type { EntityManager } from 'typeorm';
import type { EntryRow } from '../entry/entry-row.js';
import { AuditRecordError } from '../entry/errors.js';
import type { Losses } from '../recording/pipeline/losses.js';
import type { Recorder, Stamp } from '../recording/pipeline/recorder.js';
import type { AuditArgs, Shapers } from '../recording/pipeline/shaping.js';
import type { Debt } from '../recording/transactions/entry-buffer.js';
import { lendToShapers } from '../recording/transactions/lend-to-shapers.js';
import type { Session } from '../recording/transactions/session.js';
import { changesOf, encodeChange, type Change } from './change-facts.js';
import { LinkOwners } from './link-owners.js';
import { readable, withChildren } from './plan/table-access.js';
import { BATCH_ROWS, type TablePlan } from './plan/table-plan.js';
import { inBatches, readByKey } from './statements/row-reads.js';
import type { ChangeBatch, Changes } from './statements/statement.js';

/** Turns the changes of one statement into entries of its transaction. */
export class ChangeRecorder {
  private schemas: Map<string, string | null> | undefined;
  private owners: LinkOwners | undefined;

  constructor(
    private readonly recorder: Recorder,
    private readonly losses: Losses,
    readonly session: Session,
    readonly stamp: Stamp,
  ) {}

  async record(changes: Changes): Promise<void> {
    for await (const batch of changes) await this.recordBatch(batch);
  }

  private async recordBatch(batch: ChangeBatch): Promise<void> {
    const { recorder, session } = this;
    const { table } = batch;
    const changes = changesOf(batch);
    if (!changes.length) return;
    const told = batch.schema === undefined ? table.schemas.of(table) : batch.schema;
    const schema = told === undefined ? await this.schemaOf(table) : told;
    if (changes.some((change) => LinkOwners.concerns(change))) {
      this.owners ??= new LinkOwners(session.database, (work) => work(session.connection), false);
      await this.owners.complete(changes.map((change) => ({ change, schema })));
    }
    const rows: EntryRow[] = [];
    for (const change of changes) {
      const stamp = table.schemas.stamp(this.stamp, schema, change.tenantId);
      const { rules } = change.entity;
      const shapers = rules.shapersFor(change.operation);
      if (!shapers) continue;
      if (recorder.shapes(shapers)) await this.recordShaped(change, shapers, stamp);
      else rows.push(encodeChange(recorder, recorder.draft(stamp, change.facts), change));
    }
    await this.session.add(rows);
  }

  private async schemaOf(table: TablePlan): Promise<string | null> {
    const known = (this.schemas ??= new Map<string, string | null>());
    if (!known.has(table.path)) known.set(table.path, await table.schemas.on(this.session.connection, table));
    return known.get(table.path)!;
  }

  private async recordShaped(change: Change, shapers: Shapers, stamp: Stamp): Promise<void> {
    const { recorder, session } = this;
    const { facts } = change;
    let row: EntryRow | undefined;
    try {
      const args = argsOf(change, session.runner.manager);
      const draft = await lendToShapers(session, this.losses, () =>
        recorder.shape(recorder.draft(stamp, facts), args, shapers),
      );
      row = draft ? encodeChange(recorder, draft, change) : undefined;
    } catch (error) {
      this.losses.handle(error, 1);
    }
    if (row) await session.add([row]);
  }
}

/**
 * Rows that have been inserted and not read yet. Where the database has no RETURNING, `save()` sends
 * an INSERT for each row, and this reads them back together.
 */
export class UnreadRows implements Debt {
  constructor(
    private readonly changes: ChangeRecorder,
    private readonly table: TablePlan,
    private readonly conditions: string[],
  ) {}

  absorb(other: Debt): boolean {
    if (!(other instanceof UnreadRows) || other.table !== this.table) return false;
    if (this.conditions.length + other.conditions.length > BATCH_ROWS) return false;
    const [mine, theirs] = [this.changes.stamp, other.changes.stamp];
    if ((Object.keys(mine) as (keyof Stamp)[]).some((key) => mine[key] !== theirs[key])) return false;
    this.conditions.push(...other.conditions);
    return true;
  }

  async settle(): Promise<void> {
    const { changes } = this;
    const { connection } = changes.session;
    let table = await readable(connection, this.table);
    let missing = this.conditions.length;
    for (const keys of inBatches(this.conditions)) {
      const rows = await readByKey(connection, table, keys).catch(async (error: unknown) => {
        if (!table.dialect.isUnreadable(error)) throw error;
        table = await readable(connection, table, { fresh: true });
        return readByKey(connection, table, keys);
      });
      missing -= rows.length;
      await changes.record([{ table, pairs: rows.map((row) => [null, row]) }]);
    }
    if (missing === 0) return;
    throw new AuditRecordError(
      `A row that was inserted into ${table.path} is not there under the key that it was given. If a trigger sets the key, set it in the application instead.`,
    );
  }
}

/** Whether the user's code may want to see what a write to the table changes. */
export function isShaped(table: TablePlan, recorder: Recorder): boolean {
  const shapes = ({ junction, entities }: TablePlan): boolean =>
    (junction ? [junction.subject] : entities).some(({ rules }) =>
      rules.allShapers.some((shapers) => recorder.shapes(shapers)),
    );
  return table.cascades.length ? withChildren(table).some(shapes) : shapes(table);
}

/** What `when`, `describe` and custom loggers are told of a change. */
export function argsOf(change: Change, manager: EntityManager): Omit<AuditArgs, 'req'> {
  const { facts, operation } = change;
  const changedFields = Object.keys(facts.newValues ?? facts.oldValues ?? {});
  return { ...change.docs(), operation, changedFields, manager };
}
