import { sha256 } from '../../entry/sha256.js';
import type { Tables } from '../../storage/layout.js';
import type { TablePlan } from '../plan/table-plan.js';
import { splitPath } from '../plan/tenant-schemas.js';

/** Where a table is. `source` is its path as TypeORM has it, and its name in the inbox. */
export interface Place {
  source: string;
  schema: string | null;
  table: string;
}

export interface ColumnSpec {
  name: string;
  /** The expression that reads it, with `VALUE` for the column. */
  read: string;
  /** The inbox learns only whether it changed. */
  masked: boolean;
  /** It names the row's tenant. When it changes, the inbox needs both rows whole. */
  tenant?: true;
}

/** A foreign key through which the database changes rows without firing their triggers. */
export interface ForeignKey {
  parent: Place;
  child: Place;
  on: [child: string, parent: string][];
  onDelete: string;
  onUpdate: string;
}

/** All that the triggers of one table are made from. It is stored, so that another version can tell what they do. */
export interface TriggerSpec extends Place {
  /** Empty if the table has triggers only for its cascades. */
  columns: ColumnSpec[];
  /** The columns that are left out on purpose. */
  hidden: string[];
  /** The keys that lead from it to audited tables, and the columns of those. */
  keys: ForeignKey[];
  children: Record<string, ColumnSpec[]>;
}

const VALUE = '<value>';

export function readOf({ read }: ColumnSpec, value: string): string {
  return read.replaceAll(VALUE, () => value);
}

/** What the inbox says of the cells of an image: each column's name, in brackets if it is masked. */
export function fieldsOf(columns: readonly ColumnSpec[]): string {
  return JSON.stringify(columns.map(({ name, masked }) => (masked ? [name] : name)));
}

export function placeOf(source: string): Place {
  return { source, ...splitPath(source) };
}

export function pathOf({ schema, table }: Place, quote: (name: string) => string): string {
  return (schema ? `${quote(schema)}.` : '') + quote(table);
}

/** Starts the names of all that captures one table. With the longest prefix, an ending of seven characters still fits. */
export function nameOf(tables: Tables, { source }: Place): string {
  return `${tables.prefix}capture_${sha256(source).slice(0, 8)}`;
}

/** The names of a table's columns in the case that the entities, or else the triggers, give them. */
export function respelled(
  present: readonly string[],
  table: TablePlan | undefined,
  installed: TriggerSpec | undefined,
): string[] {
  const names = [
    ...(installed?.columns.map(({ name }) => name) ?? []),
    ...(table?.columns.map(({ metadata }) => metadata.databaseName) ?? []),
  ];
  const spellings = new Map(names.map((name) => [name.toLowerCase(), name]));
  return present.map((name) => spellings.get(name.toLowerCase()) ?? name);
}

/**
 * The columns of a table that go to the inbox. This version decides on those that its entities have.
 * Others that `installed` has are kept, since a newer version may run beside this one.
 */
export function imagedColumns(
  table: TablePlan,
  present: readonly string[],
  installed: TriggerSpec | undefined,
): Pick<TriggerSpec, 'columns' | 'hidden'> {
  const audited = table.entities.filter(({ rules }) => rules.audited);
  const columns = table.columns.flatMap((column, at): ColumnSpec[] => {
    const { databaseName: name, isDiscriminator, isDeleteDate } = column.metadata;
    const mentions = audited.flatMap(({ fields, rules }) =>
      fields.filter((field) => field.at === at).map(({ key }) => rules.masked.has(key)),
    );
    if (audited.some(({ tenant }) => tenant?.at === at))
      return [{ name, read: column.read(VALUE), masked: false, tenant: true }];
    const leadsUp = audited.some(({ parents }) =>
      parents.some(({ fields }) => fields.some((field) => field.at === at)),
    );
    const identifies = table.key.includes(at) || leadsUp || isDiscriminator || table.junction !== undefined;
    if (identifies || (mentions.length && !mentions.includes(true)))
      return [{ name, read: column.read(VALUE), masked: false }];
    // A soft delete is told by whether the date is set.
    if (isDeleteDate) return [{ name, read: `CASE WHEN ${VALUE} IS NOT NULL THEN '' END`, masked: false }];
    return mentions.length ? [{ name, read: column.read(VALUE), masked: true }] : [];
  });
  const known = new Set(
    table.entities.flatMap(({ rules }) => rules.metadata.columns.map(({ databaseName }) => databaseName)),
  );
  columns.push(...(installed?.columns ?? []).filter(({ name }) => !known.has(name)));
  const hidden = [...known, ...(installed?.hidden ?? [])].filter(
    (name) => !columns.some((column) => column.name === name),
  );
  return {
    // In the table's order, which is the same for every version.
    columns: present.flatMap((name) => columns.find((column) => column.name === name) ?? []),
    hidden: present.filter((name) => hidden.includes(name)),
  };
}

/** The keys that lead from a table to one for which `isAudited` holds, at any depth. */
export function keysFrom(
  source: string,
  all: readonly ForeignKey[],
  isAudited: (source: string) => boolean,
): ForeignKey[] {
  const reached = new Set([source]);
  for (const from of reached)
    for (const { parent, child } of all) if (parent.source === from) reached.add(child.source);
  const leading = new Set([...reached].filter(isAudited));
  for (const to of leading)
    for (const { parent, child } of all) if (child.source === to) leading.add(parent.source);
  return all
    .filter(({ parent, child }) => reached.has(parent.source) && leading.has(child.source))
    .sort((a, b) => (JSON.stringify(a) < JSON.stringify(b) ? -1 : 1));
}
