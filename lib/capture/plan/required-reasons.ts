import { AuditReasonRequiredError } from '../../entry/errors.js';
import type { WriteOperation } from './audited-options.js';
import type { Catalog } from './catalog.js';
import type { EntityPlan } from './entity-plan.js';
import { withChildren } from './table-access.js';
import type { Cascade, TablePlan } from './table-plan.js';

/** What each operation is a kind of. */
const BROADER: Partial<Record<WriteOperation, WriteOperation>> = { softDelete: 'delete', restore: 'update' };

/** One thing that a write may do to a table. */
export interface Intent {
  table: TablePlan;
  operation: WriteOperation;
  /** The classes whose rows it can reach; all of the table's by default. */
  entities?: readonly EntityPlan[] | undefined;
  /** For an update: whether the column at a position is set. By default any may be. */
  sets?: (position: number) => boolean;
}

function requires({ rules }: EntityPlan, operation: WriteOperation): boolean {
  const { requireReason = false } = rules.options;
  if (!requireReason || !rules.shapersFor(operation)) return false;
  return (
    requireReason === true || requireReason.some((each) => each === operation || each === BROADER[operation])
  );
}

function demandOf({
  table,
  operation,
  entities = table.entities,
  sets,
}: Intent): [EntityPlan, WriteOperation] | undefined {
  if (table.junction) {
    const { subject } = table.junction;
    return requires(subject, 'update') ? [subject, 'update'] : undefined;
  }
  for (const entity of entities) {
    const { fields, keyFields, deleteDate } = entity;
    // Setting only what no entry mentions makes none, so there is nowhere to put a reason.
    const isSilent = sets && ![...fields, ...keyFields].some(({ at, automatic }) => !automatic && sets(at));
    const setsDate = operation === 'update' && deleteDate !== undefined && sets?.(deleteDate.at) === true;
    const operations = [
      ...(isSilent ? [] : [operation]),
      ...(setsDate ? (['softDelete', 'restore'] as const) : []),
    ];
    const needed = operations.find((each) => requires(entity, each));
    if (needed) return [entity, needed];
  }
  return undefined;
}

/** What the database goes on to do by itself. A record's own links go with it, and are no change of it. */
function consequences({ table, operation, sets = () => false }: Intent): [Cascade, Intent][] {
  return table.cascades.flatMap((cascade): [Cascade, Intent][] => {
    const { child, childColumns, parentColumns, onDelete, onUpdate } = cascade;
    const rule = operation === 'delete' ? onDelete : parentColumns.some(sets) && onUpdate;
    const { junction } = child;
    if (!rule || junction?.subjectColumns.some((at) => childColumns.includes(at))) return [];
    return operation === 'delete' && rule === 'CASCADE'
      ? [[cascade, { table: child, operation }]]
      : [[cascade, { table: child, operation: 'update', sets: (at) => childColumns.includes(at) }]];
  });
}

/** The error for a write that has no reason, if it or a cascade can reach an entity that requires one. */
export function reasonRefusal(intents: readonly Intent[]): AuditReasonRequiredError | undefined {
  const followed = { delete: new Set<Cascade>(), other: new Set<Cascade>() };
  const open = [...intents];
  for (const intent of open) {
    const [entity, operation] = demandOf(intent) ?? [];
    if (entity) {
      const through = intents.includes(intent) ? '' : ', which a foreign key makes this write do';
      return new AuditReasonRequiredError(entity.rules.type, operation!, through);
    }
    const seen = followed[intent.operation === 'delete' ? 'delete' : 'other'];
    for (const [cascade, next] of consequences(intent))
      if (seen.size < seen.add(cascade).size) open.push(next);
  }
  return undefined;
}

const bound = new WeakMap<Catalog, Set<TablePlan>>();

/** The tables to which some write needs a reason. */
export function tablesNeedingReasons(catalog: Catalog): ReadonlySet<TablePlan> {
  let tables = bound.get(catalog);
  if (tables) return tables;
  const canNeed = (table: TablePlan): boolean =>
    withChildren(table).some(({ junction, entities }) =>
      (junction ? [junction.subject] : entities).some(
        ({ rules }) => rules.audited && rules.options.requireReason,
      ),
    );
  bound.set(catalog, (tables = new Set([...catalog.tables.values()].filter(canNeed))));
  return tables;
}
