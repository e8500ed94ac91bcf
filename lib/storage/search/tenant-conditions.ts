import type { Database } from '../database.js';
import { raw, sql, type Sql } from '../sql.js';
import { equalsAny } from '../tables/conditions.js';
import { member } from './json-values.js';

/** The member of `meta` that names the schema of a changed row, if that is a tenant's. */
export const TENANT_SCHEMA = 'tenantSchema';
/** The member of `meta` that marks a deletion or a creation as one half of a move between tenants. */
export const TENANT_MOVE = 'tenantMove';

export function ofTenants(tenants: readonly (string | null)[]): Sql {
  return equalsAny(raw('e.tenant_id'), tenants);
}

/** As JSON, or null. */
export function schemaOfEntry({ dialect }: Database): Sql {
  return sql`CASE WHEN e.kind = 'change' THEN ${member(dialect.searchFunctions(dialect), raw('e.meta'), [TENANT_SCHEMA])} END`;
}

export function inSchema(database: Database, schema: string | null): Sql {
  const named = schemaOfEntry(database);
  return schema === null ? sql`(${named}) IS NULL` : sql`COALESCE(${named}, '') = ${JSON.stringify(schema)}`;
}
