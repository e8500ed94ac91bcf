import { addTo } from '../../entry/grouping.js';
import { dataSourceOf } from '../../storage/database.js';
import type { Connection } from '../../storage/dialect.js';
import type { Tables } from '../../storage/layout.js';
import type { Catalog } from '../plan/catalog.js';
import type { Namesake } from '../plan/table-dialect.js';
import type { TablePlan } from '../plan/table-plan.js';

/** Where the tables are that the search path decides on. */
export interface TenantPlaces {
  /** The schema that each one's bare name stands for, whatever path the connection has been left with. */
  homes: Map<string, string>;
  /** Each tenant's copy, by its source. */
  copies: Map<string, Namesake>;
}

/** Another program's table may have the same name, as `auth.users` has. */
function isCopyOf({ metadata, entities }: TablePlan, { columns }: Namesake): boolean {
  const own = new Set(entities.flatMap(({ rules }) => rules.columns.map(({ databaseName }) => databaseName)));
  const shared = columns.filter((name) => own.has(name)).length;
  const hasKey = metadata.primaryColumns.every(({ databaseName }) => columns.includes(databaseName));
  return hasKey && (shared === own.size || shared > Math.max(own.size, columns.length) / 2);
}

export async function tenantPlaces(
  connection: Connection,
  catalog: Catalog | undefined,
  tables: Tables,
): Promise<TenantPlaces> {
  const found: TenantPlaces = { homes: new Map(), copies: new Map() };
  const movable = [...(catalog?.tables.values() ?? [])].filter(
    (table) => table.isRecorded && table.schemas.of(table) === undefined,
  );
  if (!catalog || !movable.length) return found;
  const { schemas, dialect } = catalog;
  await schemas.learn(connection);
  const names = movable.map(({ metadata }) => metadata.tablePath);
  const namesakes = new Map<string, Namesake[]>();
  for (const each of await dialect.schemas!.namesakes(connection, names, `${tables.prefix}logs`))
    addTo(namesakes, each.table, each);
  const { usual } = schemas;
  for (const table of movable) {
    const name = table.metadata.tablePath;
    const all = namesakes.get(name) ?? [];
    // A table that is in no usual schema is then not found.
    found.homes.set(name, usual.find((schema) => all.some((each) => each.schema === schema)) ?? 'pg_catalog');
    for (const each of all) {
      const isServedApart =
        each.hasTrail && each.schema !== (tables.schema ?? dialect.home(dataSourceOf(table.metadata)));
      if (schemas.named(each.schema) !== null && each.isWritable && !isServedApart && isCopyOf(table, each))
        found.copies.set(`${each.schema}.${name}`, each);
    }
  }
  return found;
}
