import { ENTITY_ID_LENGTH } from '../../entry/text.js';
import type { Database } from '../database.js';
import type { Connection } from '../dialect.js';
import { raw, sql, type Sql } from '../sql.js';
import { combine, equalsAny, ofTypes } from '../tables/conditions.js';
import { inSchema, schemaOfEntry } from './tenant-conditions.js';

/** Some entries have this tenant and this schema. */
export interface TenantGroup {
  tenantId: string | null;
  schema: string | null;
  isChange: boolean;
}

const WRITES = raw("e.kind = 'change' AND e.event <> 'read'");

/** Asks the trail whose entries and records are. */
export class TenantQueries {
  constructor(
    private readonly database: Database,
    private readonly connection: Connection,
  ) {}

  async groups(where: Sql): Promise<TenantGroup[]> {
    const { database } = this;
    const { dialect, tables } = database;
    const rows = await this.connection.rows(sql`
      SELECT MIN(tenant_id), MIN(place), is_change FROM (
        SELECT e.tenant_id, ${schemaOfEntry(database)} AS place, CASE WHEN ${WRITES} THEN 1 ELSE 0 END AS is_change
        FROM ${tables.logs} e WHERE e.kind <> 'system' AND (${where})
      ) g GROUP BY ${dialect.searchFunctions(dialect).exact(raw('tenant_id'))}, place, is_change`);
    return rows.map(([tenantId, place, isChange]) => ({
      tenantId: tenantId as string | null,
      schema: place === null ? null : String(JSON.parse(String(place))),
      isChange: Number(isChange) === 1,
    }));
  }

  /** The tenant of the newest change in a schema; undefined if there is none. */
  async newestIn(types: readonly string[], schema: string): Promise<string | null | undefined> {
    const [row] = await this.connection.rows(sql`
      SELECT e.tenant_id FROM ${this.database.tables.logs} e
      WHERE ${ofTypes(types)} AND ${inSchema(this.database, schema)} ORDER BY e.id DESC LIMIT 1`);
    return row?.[0] as string | null | undefined;
  }

  async hasOtherTenant(tenantId: string): Promise<boolean> {
    for (const side of [raw('<'), raw('>')]) {
      const rows = await this.connection.rows(
        sql`SELECT 1 FROM ${this.database.tables.logs} e WHERE e.tenant_id ${side} ${tenantId} LIMIT 1`,
      );
      if (rows.length) return true;
    }
    return false;
  }

  /** By key as it is stored: the last tenant to have changed the record since it was created. */
  async owners(
    types: readonly string[],
    keys: readonly string[],
    bounds: readonly Sql[],
  ): Promise<Map<string, string | null>> {
    const { logs } = this.database.tables;
    const where = combine('AND', [
      ofTypes(types),
      equalsAny(raw('e.entity_id'), keys, ENTITY_ID_LENGTH),
      sql`${WRITES} AND (e.tenant_id IS NOT NULL OR e.event = 'created')`,
      ...bounds,
    ]);
    const rows = await this.connection.rows(sql`
      SELECT o.entity_id, o.tenant_id FROM (SELECT MAX(e.id) AS id FROM ${logs} e WHERE ${where} GROUP BY e.entity_id) newest
      JOIN ${logs} o ON o.id = newest.id`);
    return new Map(rows.map(([key, tenantId]) => [String(key), tenantId as string | null]));
  }
}
