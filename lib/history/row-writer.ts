import { QueryFailedError } from 'typeorm';
import type { EntityMetadata } from 'typeorm';
import { ChangeRecorder } from '../capture/change-recorder.js';
import type { Column } from '../capture/plan/column.js';
import { entityIdText } from '../capture/plan/entity-id.js';
import type { EntityPlan, Field } from '../capture/plan/entity-plan.js';
import { rootOf } from '../capture/plan/entity-rules.js';
import { reasonRefusal } from '../capture/plan/required-reasons.js';
import type { Row, TablePlan } from '../capture/plan/table-plan.js';
import { inBatches } from '../capture/statements/row-reads.js';
import type { RowPair } from '../capture/statements/spill.js';
import { currentScope } from '../context/scope.js';
import type { Values } from '../entry/audit-entry.js';
import { canonicalJson } from '../entry/canonical-json.js';
import { addTo } from '../entry/grouping.js';
import type { Session } from '../recording/transactions/session.js';
import { raw } from '../storage/sql.js';
import { linkedId } from './live-rows.js';
import type { LinkTable } from './subject-table.js';
import { TreeUpkeep } from './tree-upkeep.js';
import type { HistoryParts, Workspace } from './workspace.js';

/** A column, and its value as an entry shows it. */
export type Assignment = readonly [column: Column, value: unknown];

/** Writes stored values into the application's tables, and has them recorded. For use inside `change()`. */
export class RowWriter {
  constructor(
    private readonly parts: Pick<HistoryParts, 'catalog' | 'recorder' | 'losses'>,
    private readonly session: Session,
    private readonly space: Workspace,
    private readonly restoredTo: unknown,
  ) {}

  /** TypeORM would leave out a generated key. An insert sets off no cascade, so it is made and recorded here. */
  async insert(table: TablePlan, entityId: string, values: readonly Assignment[]): Promise<void> {
    const names = values.map(([column]) => column.name);
    const cells = values.map(([column, value]) => this.space.stored.sql(column, value));
    await this.insertRows(table, names, [cells]);
    const rows = await this.space.live.byId(table, [entityId], 'wait');
    // Subject export tells by this mark that the key is back with its former owner, so it is hashed.
    await this.record(
      table,
      [...rows.values()].map((row) => [null, row]),
      { restoredTo: this.restoredTo },
    );
  }

  /** Each column is written through an entity that maps it. The row's own comes last, as it may change the key. */
  async update(entity: EntityPlan, row: Row, values: readonly Assignment[]): Promise<void> {
    const borrowed = new Map<EntityMetadata, Assignment[]>();
    const own: Assignment[] = [];
    for (const value of values) {
      if (entity.isBorrowed(value[0])) addTo(borrowed, rootOf(value[0].metadata.entityMetadata), value);
      else own.push(value);
    }
    for (const [lender, theirs] of borrowed) await this.updateAs(lender, entity, row, theirs);
    if (own.length) await this.updateAs(entity.rules.metadata, entity, row, own);
  }

  /** Through TypeORM, which moves the version and the update date on, and whose cascades are captured. */
  private async updateAs(
    metadata: EntityMetadata,
    { keyFields }: EntityPlan,
    row: Row,
    values: readonly Assignment[],
  ): Promise<void> {
    const parameters: Record<string, string> = {};
    // TypeORM replaces what looks like a property name anywhere in a statement, even in a literal.
    const bind = (text: string): string => {
      const name = `restored${Object.keys(parameters).length}`;
      parameters[name] = text;
      return `:${name}`;
    };
    const set = {};
    for (const [column, value] of values) {
      const expression = this.space.stored.sql(column, value, bind);
      const own = metadata.findColumnWithDatabaseName(column.metadata.databaseName)!;
      // A function stands for SQL, which no transformer is applied to.
      own.setEntityValue(set, () => expression);
    }
    const equality = ({ column, at }: Field): string => {
      const literal = column.literal(row[at]!);
      return `${column.name} = ${column.kind === 'binary' || !literal.includes("'") ? literal : bind(String(row[at]))}`;
    };
    const where = keyFields.map(equality).join(' AND ');
    const builder = this.session.runner.manager.createQueryBuilder().update(metadata.target);
    await this.session.lend(() => builder.set(set).where(where, parameters).callListeners(false).execute());
  }

  tree({ rules }: EntityPlan, table: TablePlan, row: Row): TreeUpkeep {
    return new TreeUpkeep(this.session.connection, table, rules.metadata, row);
  }

  /** Makes a row's links these. Returns the ids that could not be linked because their record is gone. */
  async relink(
    table: LinkTable,
    owner: Row,
    ids: readonly unknown[],
  ): Promise<{ changed: boolean; gone: unknown[] }> {
    const { live } = this.space;
    const { subject, other, subjectColumns, otherColumns } = table.junction;
    const read = async (): Promise<Map<string, Row>> => {
      const rows = [...(await live.links(table, [owner], 'wait')).values()].flat();
      return new Map(rows.map((row) => [canonicalJson(linkedId(table, row)), row]));
    };
    const before = await read();
    const wanted = new Set(ids.map((id) => canonicalJson(id)));
    const removed = [...before].flatMap(([id, row]) => (wanted.has(id) ? [] : [row]));
    const missing = ids.filter((id) => !before.has(canonicalJson(id)));
    const idText = (id: unknown): string =>
      entityIdText(other.keyFields, other.keyFields.length > 1 ? (id as unknown[]) : [id]);
    const targets = await live.byId(
      this.parts.catalog.table(other.rules.metadata.tablePath)!,
      missing.map(idText),
    );

    for (const rows of inBatches(removed)) {
      await this.run(table, `DELETE FROM ${table.path} WHERE ${table.matchingKeys(rows)}`);
    }
    const keyOf = ({ keyFields }: EntityPlan, row: Row): string[] =>
      keyFields.map(({ column, at }) => column.literal(row[at]!));
    const names = [...subjectColumns, ...otherColumns].map((at) => table.columns[at]!.name);
    const tuples = [...targets.values()].map((target) => [...keyOf(subject, owner), ...keyOf(other, target)]);
    for (const batch of inBatches(tuples)) await this.insertRows(table, names, batch);

    const added = tuples.length ? [...(await read())].filter(([id]) => !before.has(id)) : [];
    await this.record(table, [
      ...removed.map((row): RowPair => [row, null]),
      ...added.map(([, row]): RowPair => [null, row]),
    ]);
    return {
      changed: removed.length + added.length > 0,
      gone: missing.filter((id) => !targets.has(idText(id))),
    };
  }

  private async insertRows(table: TablePlan, names: string[], tuples: string[][]): Promise<void> {
    const rows = tuples.map((cells) => `(${cells.join(', ')})`).join(', ');
    await this.run(
      table,
      `INSERT INTO ${table.path} (${names.join(', ')})${table.dialect.overriding} VALUES ${rows}`,
    );
  }

  /** A refusal comes as the error that TypeORM gives for an update. */
  private async run(table: TablePlan, text: string): Promise<void> {
    const isExplained = currentScope().suppressed || this.parts.recorder.reason() !== undefined;
    const refusal = isExplained ? undefined : reasonRefusal([{ table, operation: 'create' }]);
    if (refusal) throw refusal;
    try {
      await this.session.selfRecorded(
        () => [table.metadata.tablePath],
        () => this.session.connection.run(raw(text)),
      );
    } catch (error) {
      throw new QueryFailedError(text, [], error as Error);
    }
  }

  private async record(table: TablePlan, pairs: RowPair[], meta?: Values): Promise<void> {
    if (currentScope().suppressed || !pairs.length) return;
    const { session, parts } = this;
    await session.recording(() => {
      const stamp = parts.recorder.stamp(() => session.transactionId());
      return new ChangeRecorder(parts.recorder, parts.losses, session, {
        ...stamp,
        meta: meta ? { ...stamp.meta, ...meta } : stamp.meta,
      }).record([{ table, pairs }]);
    });
  }
}
