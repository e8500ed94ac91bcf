import { addTo } from '../../entry/grouping.js';
import type { Cell } from '../../storage/dialect.js';
import type { TablePlan } from '../plan/table-plan.js';
import type { IndexPart, InsertStatement, Workbench } from './statement.js';

/** From rows of an index, a column, and the collation of the index if that is not the usual one. */
export function indexParts(rows: Cell[][], { metadata }: TablePlan): IndexPart[] {
  return rows.map(([index, name, collation]) => ({
    index,
    name,
    plain:
      collation === null ||
      collation === metadata.findColumnWithDatabaseName(String(name))?.collation?.toUpperCase(),
  }));
}

/**
 * The upsert with the keys on which it can really conflict. A migration may have made a unique index
 * that the entity does not declare, so the database is asked unless the statement names a declared one.
 */
export async function withRealKeys(
  statement: InsertStatement,
  { connection, strategy }: Workbench,
): Promise<InsertStatement> {
  const { table, conflictTarget: target } = statement;
  const isTarget = (names: unknown[]): boolean =>
    names.length === target?.length && target.every((name) => names.includes(name));
  if (table.uniqueKeys.some((key) => isTarget(key.map((column) => column.databaseName)))) return statement;

  const indexes = new Map<unknown, IndexPart[]>();
  for (const part of await strategy.uniqueIndexes(connection, table)) addTo(indexes, part.index, part);
  const all = [...indexes.values()];
  const named = all.filter((parts) => isTarget(parts.map(({ name }) => name)));
  const keys = (named.length ? named : all).map((parts) =>
    parts.map(({ name, plain }) =>
      plain ? table.metadata.findColumnWithDatabaseName(String(name)) : undefined,
    ),
  );
  return { ...statement, uniqueKeys: [table.metadata.primaryColumns, ...keys] };
}
