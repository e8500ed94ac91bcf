import type { EntityMetadata } from 'typeorm';
import { suggest } from '../../entry/checks.js';
import type { NewRow } from '../../entry/entry-row.js';
import { AuditSetupError } from '../../entry/errors.js';
import type { ParentMark } from '../../entry/parent-mark.js';
import { ENTITY_ID_LENGTH, NAME_LENGTH, fitText } from '../../entry/text.js';
import type { ColumnMetadata } from './column-kind.js';
import { entityIdText } from './entity-id.js';
import type { EntityPlan, ParentLink } from './entity-plan.js';
import { rootOf, type EntityRules } from './entity-rules.js';
import type { Row } from './table-plan.js';

/** The columns that say who an entity's parents are, which are read whether or not entries mention them. */
export function parentColumns({ metadata, options }: EntityRules): ColumnMetadata[] {
  return (options.parents ?? []).flatMap(
    (name) => metadata.findRelationWithPropertyPath(name)?.joinColumns ?? [],
  );
}

/** Throws unless each of the names leads to a parent's primary key. */
export function planParents(
  entity: EntityPlan,
  entities: ReadonlyMap<EntityMetadata, EntityPlan>,
): ParentLink[] {
  const { metadata, options, masked, personal, audited } = entity.rules;
  return [...new Set(audited ? options.parents : [])].map((relation) => {
    const refusal = (problem: string): AuditSetupError =>
      new AuditSetupError(`"parents" of @Audited() on ${metadata.name} names "${relation}", ${problem}`);
    const found = metadata.findRelationWithPropertyPath(relation);
    if (!found?.isWithJoinColumn) {
      const usable = metadata.relationsWithJoinColumns.map(({ propertyPath }) => propertyPath);
      const fix =
        found || !usable.length
          ? 'Put "parents" on the entity that has the foreign key.'
          : suggest(relation, usable);
      throw refusal(
        `which is no many-to-one relation of it, nor a one-to-one relation with a join column. ${fix}`,
      );
    }
    const parent = entities.get(rootOf(found.inverseEntityMetadata))!;
    const fields = parent.rules.metadata.primaryColumns.map(({ databaseName }) => {
      const own = found.joinColumns.find((column) => column.referencedColumn?.databaseName === databaseName);
      const field = entity.readFields.find(
        ({ column }) => column.metadata.databaseName === own?.databaseName,
      );
      if (!field)
        throw refusal(
          `which does not refer to the primary key of ${parent.rules.type}. Name a relation that does.`,
        );
      if (masked.has(field.key) || personal.has(field.key))
        throw refusal(
          `and "${field.key}" is masked or personal, while the index of children would keep it readable. Give up one of the two.`,
        );
      return field;
    });
    return { relation, parent, fields };
  });
}

/** A child at one side of a change. A part of a foreign key is undefined if it is not known. */
export interface Placed {
  id: string;
  keyOf(link: ParentLink): unknown[];
}

/** Where a change found a child and where it left it, by each relation whose key is known. */
export function parentMarks(entity: EntityPlan, before: Placed | null, after: Placed | null): ParentMark[] {
  const childType = fitText(entity.rules.type, NAME_LENGTH);
  return entity.parents.flatMap((link): ParentMark[] => {
    const mark = (child: Placed | null, side: ParentMark['side']): ParentMark | null | undefined => {
      const parts = child?.keyOf(link);
      if (!parts || parts.includes(undefined)) return parts ? undefined : null;
      return {
        parentType: fitText(link.parent.rules.type, NAME_LENGTH),
        parentId: parts.includes(null)
          ? null
          : fitText(entityIdText(link.parent.keyFields, parts), ENTITY_ID_LENGTH),
        childType,
        childId: fitText(child!.id, ENTITY_ID_LENGTH),
        relation: link.relation,
        side,
      };
    };
    const [old, fresh] = [mark(before, after ? 'old' : 'gone'), mark(after, 'new')];
    if (old === undefined || fresh === undefined) return [];
    if (old && fresh && old.parentId === fresh.parentId && old.childId === fresh.childId)
      return [{ ...fresh, side: 'both' }];
    return [old, fresh].filter((each) => each !== null);
  });
}

export function placedRow(entity: EntityPlan, row: Row): Placed {
  return {
    id: entity.entityId(row),
    keyOf: ({ parent, fields }) =>
      fields.map(({ at }, part) =>
        row[at] === undefined ? undefined : parent.keyFields[part]!.column.decode(row[at]),
      ),
  };
}

/** Gives the entry of a row's change what the index of children needs of it. */
export function markingParents(
  entry: NewRow,
  entity: EntityPlan,
  pair: readonly (Row | null)[] | undefined,
): NewRow {
  if (!entity.parents.length || !pair) return entry;
  const [before = null, after = null] = pair.map((row) => row && placedRow(entity, row));
  entry.parents = parentMarks(entity, before, after);
  return entry;
}
