import { keyParts } from '../capture/plan/entity-id.js';
import type { EntityPlan } from '../capture/plan/entity-plan.js';
import { fieldKey } from '../capture/plan/field-keys.js';
import { canonicalJson } from '../entry/canonical-json.js';
import { isRecord } from '../entry/checks.js';
import { markerIn } from './markers.js';
import type { RecordState, UnknownReason } from './record-state.js';
import type { Rewind } from './rewind.js';
import type { SubjectTable } from './subject-table.js';

interface Evidence {
  key: string;
  past: Rewind;
  /** What the next change of each field found there. */
  found: ReadonlyMap<string, unknown>;
  /** Why a field that no entry mentions is unknown. */
  missing: UnknownReason;
  entity: EntityPlan | undefined;
  subject: SubjectTable | undefined;
}

function isBinarySummary(value: unknown): boolean {
  return isRecord(value) && Object.keys(value).join() === 'sha256,size';
}

/** Sorts the fields of a row that exists into the known and the unknown. */
export function describeRow({ key, past, found, missing, entity, subject }: Evidence): RecordState {
  const fields = new Map(entity?.fields.map((field) => [field.key, field]));
  const recorded = new Map([...past.fields].map(([name, { value }]) => [name, value]));
  const gaps: string[] = [];
  for (const [name, value] of found) {
    if (!recorded.has(name)) {
      if (!past.blank) recorded.set(name, value);
    } else if (!fields.get(name)?.automatic && !markerIn([value, recorded.get(name)])) {
      if (canonicalJson(value) !== canonicalJson(recorded.get(name))) gaps.push(name);
    }
  }
  const parts = entity && keyParts(entity, key);
  entity?.keyFields.forEach(({ key: name }, at) => {
    if (parts && !recorded.has(name) && !entity.rules.masked.has(name)) recorded.set(name, parts[at]);
  });

  const values = new Map<string, unknown>();
  const unknown = new Map<string, UnknownReason>();
  const columns = entity?.rules.columns.filter((column) => !column.isVirtualProperty).map(fieldKey) ?? [];
  for (const name of new Set([...columns, ...recorded.keys()])) {
    const value = recorded.get(name);
    const isBinary =
      (fields.get(name)?.column.kind ?? 'binary') === 'binary' && [value].flat().some(isBinarySummary);
    let reason = markerIn(value) ?? (isBinary ? 'binary' : undefined);
    if (!recorded.has(name)) reason = entity?.rules.masked.has(name) ? 'masked' : (past.blank ?? missing);
    if (entity?.rules.excluded.has(name)) reason = 'excluded';
    if (reason) unknown.set(name, reason);
    else values.set(name, value);
  }

  const own = entity && subject?.linksOf(entity).map(({ junction }) => junction.key);
  for (const name of past.relations.filter((each) => !subject?.linkKeys.has(each) || own?.includes(each))) {
    const ids = past.linked(name) ?? missing;
    if (typeof ids === 'string') unknown.set(name, ids);
    else values.set(name, ids.value);
  }
  for (const { propertyPath } of entity?.rules.metadata.manyToManyRelations ?? []) {
    if (entity?.rules.excluded.has(propertyPath) && !values.has(propertyPath))
      unknown.set(propertyPath, 'excluded');
  }
  return {
    exists: true,
    entityId: key,
    entryId: past.latest?.id ?? null,
    values: Object.fromEntries(values),
    unknown: Object.fromEntries(unknown),
    gaps: gaps.filter((name) => values.has(name)),
  };
}
