import { AuditSetupError } from '../../entry/errors.js';
import type { Database } from '../database.js';
import type { Connection } from '../dialect.js';
import { sql, type Sql } from '../sql.js';

/** The audit table of which a policy keeps rows from this connection, if there is one. */
export async function hiddenTable(
  { dialect, tables }: Database,
  connection: Connection,
): Promise<string | undefined> {
  const guarded =
    (await dialect.underPolicies?.(connection, tables, ['logs', 'chain', 'head', 'waiting'])) ?? [];
  if (!guarded.length) return undefined;
  // A policy that admits this connection to every row does no harm. Each table shows what another lacks.
  const lacksEntry = (table: Sql): Sql =>
    sql`SELECT 1 FROM ${table} t WHERE NOT EXISTS (SELECT 1 FROM ${tables.logs} e WHERE e.id = t.entry_id)`;
  const unlinked = sql`SELECT 1 FROM ${tables.logs} e WHERE e.chained
    AND NOT EXISTS (SELECT 1 FROM ${tables.chain} c WHERE c.entry_id = e.id)
    AND NOT EXISTS (SELECT 1 FROM ${tables.waiting} w WHERE w.entry_id = e.id)`;
  const signs: Record<string, Sql> = {
    logs: sql`${lacksEntry(tables.chain)} UNION ALL ${lacksEntry(tables.waiting)}`,
    chain: sql`${unlinked} UNION ALL SELECT 1 FROM ${tables.head} h WHERE h.seq > 0 AND NOT EXISTS (SELECT 1 FROM ${tables.chain} c WHERE c.seq = h.seq)`,
    head: sql`SELECT 1 WHERE NOT EXISTS (SELECT 1 FROM ${tables.head})`,
    waiting: unlinked,
  };
  for (const name of guarded) {
    if ((await connection.rows(sql`${signs[name]!} LIMIT 1`)).length) return tables.prefix + name;
  }
  return undefined;
}

export function describeHiding(table: string): string {
  return `Row-level security applies to table "${table}", and this connection does not see all of its rows. Add a policy that admits all rows while no tenant is set, or use a role that bypasses it, as docs/tenants.md shows.`;
}

/** For work that needs the whole trail. `outcome` begins the message. */
export async function refuseIfHidden(
  database: Database,
  connection: Connection,
  outcome: string,
): Promise<void> {
  const table = await hiddenTable(database, connection);
  if (table) throw new AuditSetupError(`${outcome}. ${describeHiding(table)}`);
}
