import type { EntityManager } from 'typeorm';
import type { Column } from '../capture/plan/column.js';
import { keyParts } from '../capture/plan/entity-id.js';
import type { EntityPlan } from '../capture/plan/entity-plan.js';
import { fieldKey } from '../capture/plan/field-keys.js';
import type { Row } from '../capture/plan/table-plan.js';
import type { Values } from '../entry/audit-entry.js';
import { canonicalJson } from '../entry/canonical-json.js';
import { suggest } from '../entry/checks.js';
import { AuditError, AuditInputError } from '../entry/errors.js';
import type { TenantOptions } from '../query/criteria.js';
import type { Reconstructed } from './reconstruction.js';
import type { RecordState, UnknownReason } from './record-state.js';
import type { Assignment, RowWriter } from './row-writer.js';
import type { SubjectTable } from './subject-table.js';
import { treeColumns } from './tree-upkeep.js';
import type { Workspace } from './workspace.js';

/** A record cannot be restored. Nothing has been written. */
export class AuditRestoreError extends AuditError {
  override name = 'AuditRestoreError';
}

/** What `restore()` takes besides the record and the point. */
export interface RestoreOptions extends TenantOptions {
  /** Values for fields that the trail does not know, or in place of what it knows. Transformers apply to these. */
  values?: Values;
  /** The transaction to join, if it is not a surrounding `dataSource.transaction()`. */
  manager?: EntityManager;
}

/** What `restore()` did. */
export interface RestoreResult {
  action: 'created' | 'updated' | 'unchanged';
  entityId: string;
  /** The fields and relations that were written. */
  restored: string[];
  /** The fields that were left alone, or to their defaults. `read_only` did not take the old value. */
  skipped: Record<string, UnknownReason | 'read_only'>;
  /** By relation, the ids that were not linked again because their record is gone. */
  missingLinks: Record<string, unknown[]>;
}

const same = (a: unknown, b: unknown): boolean => canonicalJson(a) === canonicalJson(b);

/** One restoring of one row. It checks all that it can before it writes. */
export class Restoration {
  private readonly state: RecordState;
  private readonly entity: EntityPlan;
  private readonly keyNow: string | undefined;
  private readonly name: string;

  constructor(
    private readonly subject: SubjectTable,
    private readonly space: Workspace,
    private readonly writer: RowWriter,
    { state, entity, keyNow }: Reconstructed,
  ) {
    this.name = `${subject.entity.rules.type} ${JSON.stringify(state.entityId)}`;
    if (state.exists === false) {
      throw new AuditRestoreError(
        `${this.name} did not exist at that point. Choose one from its history, or delete it yourself.`,
      );
    }
    if (state.exists === null) {
      throw new AuditRestoreError(
        `The trail of ${this.name} does not reach back to that point. Choose a later one.`,
      );
    }
    [this.state, this.entity, this.keyNow] = [state, entity!, keyNow];
  }

  async apply(given: Values): Promise<RestoreResult> {
    const { state, entity, writer, subject } = this;
    const { entityId } = state;
    const own = this.givenValues(given);
    const known = entity.fields.filter(({ key }) => Object.hasOwn(state.values, key) && !own.has(key));
    const before = await this.currentRow();
    const differing = (row: Row | undefined): typeof known =>
      known.filter(
        ({ key, column, at, automatic }) =>
          !row || (!automatic && !same(column.decode(row[at]!), state.values[key])),
      );
    const values = new Map(own);
    for (const { key, column } of differing(before)) {
      const { asExpression, isUpdate } = column.metadata;
      if (!asExpression && (!before || isUpdate)) values.set(key, [column, state.values[key]]);
    }
    this.addKey(values, before);
    const tree = treeColumns(entity.rules.metadata);
    const isMoved = tree.parent.some((column) => !before || values.has(fieldKey(column)));
    if (before && isMoved) await this.refuseIfCyclic(values, before);

    if (!before) {
      this.refuseIfIncomplete(values);
      await writer.insert(subject.table, entityId, [...values.values()]);
    } else if (values.size) await writer.update(entity, before, [...values.values()]);

    const after = (await this.space.live.byId(subject.table, [entityId], 'wait')).get(entityId);
    if (!after)
      throw new AuditError(
        `${this.name} is not there under its old key. If a trigger sets the key, restore it by hand.`,
      );
    if (isMoved) await writer.tree(entity, subject.table, after).place(!before);
    const refused = differing(after).map(({ key }) => key);
    const restored = [...values.keys()].filter((key) => !refused.includes(key));
    const missingLinks: RestoreResult['missingLinks'] = {};
    for (const table of subject.linksOf(entity)) {
      const { key } = table.junction;
      if (!Object.hasOwn(state.values, key)) continue;
      const { changed, gone } = await writer.relink(table, after, state.values[key] as unknown[]);
      if (changed) restored.push(key);
      if (gone.length) missingLinks[key] = gone;
    }
    const skipped = Object.fromEntries([
      ...Object.entries(state.unknown).filter(
        ([key]) => !values.has(key) && !tree.own.map(fieldKey).includes(key),
      ),
      ...refused.map((key) => [key, 'read_only'] as const),
    ]);
    const action = !before ? 'created' : restored.length ? 'updated' : 'unchanged';
    return { action, entityId, restored, skipped, missingLinks };
  }

  /** The row under the key that it has now. A row that has the key of a deleted one is taken for it. */
  private async currentRow(): Promise<Row | undefined> {
    const { table } = this.subject;
    const { entityId } = this.state;
    const key = this.keyNow ?? entityId;
    const rows = await this.space.live.byId(table, [...new Set([key, entityId])], 'wait');
    if ((await this.space.own(rows)).size < rows.size) {
      throw new AuditRestoreError(
        `${this.name} is not this tenant's now, so it is left as it is. If tenants share it, give all of them as "tenantId".`,
      );
    }
    const row = rows.get(key);
    if ((key !== entityId && rows.has(entityId)) || (row && table.entityOf(row) !== this.entity)) {
      throw new AuditRestoreError(
        `The key of ${this.name} now belongs to another record. Remove that one, or change its key.`,
      );
    }
    return row;
  }

  private givenValues(given: Values): Map<string, Assignment> {
    const { columns } = this.entity.rules;
    const writable = columns.filter(
      (column) => !column.isPrimary && !column.isVirtualProperty && !column.asExpression,
    );
    const entries = Object.entries(given).filter(([, value]) => value !== undefined);
    return new Map(
      entries.map(([key, value]) => {
        const metadata = writable.find((column) => fieldKey(column) === key);
        if (!metadata) {
          throw new AuditInputError(
            `restore(options).values has no "${key}". ${suggest(key, writable.map(fieldKey))}`,
          );
        }
        const column: Column = this.subject.table.keyColumn(metadata);
        return [key, [column, this.space.stored.fromEntity(column, value)]];
      }),
    );
  }

  /** The key and the class are known from the entries themselves, even if their fields are hidden. */
  private addKey(values: Map<string, Assignment>, before: Row | undefined): void {
    const { entity, state } = this;
    const parts = keyParts(entity, state.entityId)!;
    entity.keyFields.forEach(({ key, column, at }, index) => {
      if (!before || !same(column.decode(before[at]!), parts[index])) values.set(key, [column, parts[index]]);
    });
    const kind = entity.readFields.find(({ column }) => column.metadata.isDiscriminator);
    if (kind && !before) values.set(kind.key, [kind.column, entity.rules.metadata.discriminatorValue]);
  }

  private async refuseIfCyclic(values: ReadonlyMap<string, Assignment>, row: Row): Promise<void> {
    const { entity, subject, space } = this;
    const parent = treeColumns(entity.rules.metadata).parent.map((metadata) => {
      const key = fieldKey(metadata);
      const [column, value] = values.get(key) ?? [subject.table.keyColumn(metadata), this.state.values[key]];
      return space.stored.sql(column, value ?? null);
    });
    if (!(await this.writer.tree(entity, subject.table, row).isAbove(parent))) return;
    throw new AuditRestoreError(
      `The parent that ${this.name} had is now one of its descendants. Restore or move that one first.`,
    );
  }

  private refuseIfIncomplete(values: ReadonlyMap<string, Assignment>): void {
    const needed = this.entity.rules.columns.filter((column) => {
      const isFilled =
        column.isGenerated || column.isCreateDate || column.isUpdateDate || column.asExpression;
      const isOptional = column.isNullable || column.default !== undefined || column.isVirtualProperty;
      return !isFilled && !isOptional && !values.has(fieldKey(column));
    });
    if (!needed.length) return;
    const list = needed.map(fieldKey).map((key) => `"${key}" (${this.state.unknown[key] ?? 'not_recorded'})`);
    throw new AuditRestoreError(
      `${this.name} cannot be created again without ${list.join(', ')}, which the trail does not hold. Give a value for each in { values }.`,
    );
  }
}
