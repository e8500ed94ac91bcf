import type { AuditDraft, ChangeEvent, Values } from '../entry/audit-entry.js';
import { fingerprint } from '../entry/canonical-json.js';
import type { NewRow } from '../entry/entry-row.js';
import { addTo } from '../entry/grouping.js';
import { JsonText } from '../entry/json-text.js';
import type { Facts, Recorder } from '../recording/pipeline/recorder.js';
import { TENANT_MOVE } from '../storage/search/tenant-conditions.js';
import { HOOK_OF, type EntityOperation } from './plan/audited-options.js';
import { entityIdText } from './plan/entity-id.js';
import type { EntityPlan, Field } from './plan/entity-plan.js';
import { markingParents } from './plan/parents.js';
import { pick, type Junction, type Row, type TablePlan } from './plan/table-plan.js';
import type { ChangeBatch } from './statements/statement.js';

/** One entry's worth of change. */
export interface Change {
  entity: EntityPlan;
  operation: EntityOperation;
  facts: Facts;
  /** The tenant that the row names, if its entity has a column for that. A link does not know its record's. */
  tenantId?: string | null | undefined;
  /** For a link: the cells of its record's key. */
  key?: Row;
  /** The row before and after; none for a link. */
  pair?: readonly (Row | null)[];
  /** Made only if the user's code is going to look. */
  docs(): { doc: Values; previousDoc: Values | undefined };
}

export function encodeChange(
  { encoder }: Recorder,
  draft: AuditDraft,
  { entity, pair }: Pick<Change, 'entity' | 'pair'>,
): NewRow {
  return markingParents(encoder.encode(draft, entity.rules), entity, pair);
}

/** Old and new values that a change has, and its rows have no cells for. */
export type Besides = [old: Values, fresh: Values] | undefined;

/** The entries that the rows of a batch call for. A cell that is undefined is not known, and not mentioned. */
export function changesOf(
  batch: ChangeBatch & { besides?: (entity: EntityPlan, side?: 0 | 1) => Besides },
): Change[] {
  const { table, pairs, besides } = batch;
  if (table.junction) return linkChanges(table, table.junction, batch);
  const changes: Change[] = [];
  for (const pair of pairs) {
    const [before, after] = table.unread.length ? [known(table, pair[0]), known(table, pair[1])] : pair;
    let entity = table.entityOf((after ?? before)!);
    // A row that becomes a subclass which is not audited still ends the history of the one that is.
    if (!entity.rules.audited && before) entity = table.entityOf(before);
    if (!entity.rules.audited) continue;
    if (before && after && entity.tenantOf(before) !== entity.tenantOf(after)) {
      changes.push(
        halfOfMove(rowChange(entity, before, null, besides?.(entity, 0))!, 'out'),
        halfOfMove(rowChange(entity, null, after, besides?.(entity, 1))!, 'in'),
      );
      continue;
    }
    const change = rowChange(entity, before, after, besides?.(entity));
    if (change) changes.push(change);
  }
  return changes;
}

/** A row that moves is deleted for the one tenant and created for the other, so that neither sees the other's values. */
function halfOfMove(change: Change, way: 'out' | 'in'): Change {
  return { ...change, operation: 'update', facts: { ...change.facts, meta: { [TENANT_MOVE]: way } } };
}

function known({ unread }: TablePlan, row: Row | null): Row | null {
  return row && (row.map((cell, at) => (unread.includes(at) ? undefined : cell)) as Row);
}

function differs({ column, at }: Field, before: Row, after: Row): boolean {
  if (before[at] === after[at]) return false;
  const [old, fresh] = [column.decodeLazily(before[at]!), column.decodeLazily(after[at]!)];
  if (typeof old !== 'object' || typeof fresh !== 'object' || !old || !fresh) return old !== fresh;
  if (old instanceof JsonText && fresh instanceof JsonText && old.surelyDiffers(fresh)) return true;
  return fingerprint(old).sha256 !== fingerprint(fresh).sha256;
}

function rowChange(
  entity: EntityPlan,
  before: Row | null,
  after: Row | null,
  besides: Besides,
): Change | undefined {
  let event: ChangeEvent = before ? 'deleted' : 'created';
  let operation: EntityOperation = before ? 'delete' : 'create';
  let fields = entity.fields.filter(
    ({ at }) => (before ?? after)![at] !== undefined && (after ?? before)![at] !== undefined,
  );
  let formerEntityId: string | null = null;
  const entityId = entity.entityId((after ?? before)!);

  if (before && after) {
    fields = fields.filter((field) => differs(field, before, after));
    if (entity.keyFields.some((field) => differs(field, before, after)))
      formerEntityId = entity.entityId(before);
    const at = entity.deleteDate?.at;
    if (at !== undefined && (before[at] === null) !== (after[at] === null)) {
      [event, operation] = after[at] === null ? ['restored', 'restore'] : ['soft_deleted', 'softDelete'];
    } else if (formerEntityId === null && !besides && fields.every((field) => field.automatic)) {
      return undefined;
    } else {
      [event, operation] = ['updated', 'update'];
    }
  }
  return {
    entity,
    operation,
    pair: [before, after],
    tenantId: entity.tenantOf((after ?? before)!),
    facts: {
      kind: 'change',
      event,
      hook: HOOK_OF[operation],
      entityType: entity.rules.type,
      entityId,
      formerEntityId,
      oldValues: before && Object.assign(entity.values(before, fields), besides?.[0]),
      newValues: after && Object.assign(entity.values(after, fields), besides?.[1]),
    },
    docs: () => ({
      doc: entity.doc((after ?? before)!),
      previousDoc: before ? entity.doc(before) : undefined,
    }),
  };
}

/** One `unlinked` and one `linked` entry for each record whose links changed. */
function linkChanges(table: TablePlan, junction: Junction, { pairs, cascaded }: ChangeBatch): Change[] {
  const { subject, key, subjectColumns, otherColumns } = junction;
  const decode = (row: Row, positions: number[]): unknown[] =>
    positions.map((at) => table.columns[at]!.decode(row[at]!));
  const groups = { unlinked: new Map<string, Row[]>(), linked: new Map<string, Row[]>() };
  const add = (group: Map<string, Row[]>, row: Row): void => {
    const entityId = entityIdText(subject.keyFields, decode(row, subjectColumns));
    addTo(group, entityId, row);
  };
  for (const [before, after] of pairs) {
    // A record whose own key changes takes its links along; that is one change, and has its entry.
    const sameOther =
      before && after && table.identity(before, otherColumns) === table.identity(after, otherColumns);
    if (sameOther && (cascaded || table.identity(before) === table.identity(after))) continue;
    if (before) add(groups.unlinked, before);
    if (after) add(groups.linked, after);
  }

  return (['unlinked', 'linked'] as const).flatMap((event) =>
    [...groups[event]].map(([entityId, rows]): Change => {
      const ids = rows.map((row) => decode(row, otherColumns)).map((id) => (id.length === 1 ? id[0] : id));
      const values = { [key]: ids };
      const doc = (): Values => {
        const row: Row = [];
        subject.keyFields.forEach(({ at }, index) => (row[at] = rows[0]![subjectColumns[index]!] ?? null));
        return subject.doc(row, subject.keyFields);
      };
      return {
        entity: subject,
        operation: 'update',
        key: pick(rows[0]!, subjectColumns),
        facts: {
          kind: 'change',
          event,
          hook: HOOK_OF.update,
          entityType: subject.rules.type,
          entityId,
          ...(event === 'linked' ? { newValues: values } : { oldValues: values }),
        },
        docs: () => ({ doc: doc(), previousDoc: doc() }),
      };
    }),
  );
}
