import { logger } from '../../context/logger.js';
import { AuditRecordError } from '../../entry/errors.js';
import type { Connection } from '../../storage/dialect.js';
import type { TableAccess } from './table-dialect.js';
import type { TablePlan } from './table-plan.js';

// An entity tells neither which columns its table really has, nor what the writer may do with them.
// The database is asked. Its answer is kept where the table has all columns and every writer may read them.

/** The table and all that its foreign keys change. */
export function withChildren(table: TablePlan): TablePlan[] {
  const found = new Set([table]);
  for (const { cascades } of found) for (const { child } of cascades) found.add(child);
  return [...found];
}

async function ask(
  connection: Connection,
  tables: readonly TablePlan[],
): Promise<(TableAccess | undefined)[]> {
  const answers = await tables[0]!.dialect.access(connection, tables);
  tables.forEach((table, at) => {
    const access = answers[at];
    const isWhole = access?.isSteady && table.columns.every((column) => access.typeOf(column) !== undefined);
    table.access = isWhole ? access : undefined;
  });
  return answers;
}

/** Asks about the tables beforehand, so that their first writes need not. */
export async function learnAccess(connection: Connection, tables: Iterable<TablePlan>): Promise<void> {
  const watched = [...tables].filter((table) => table.isRecorded || table.cascades.length);
  if (watched.length) await ask(connection, watched);
}

/** After a change of the schema or of rights. */
export function forgetAccess(tables: Iterable<TablePlan>): void {
  for (const table of tables) table.access = undefined;
}

export interface Need {
  /** The tables that its foreign keys change are read too. */
  children?: boolean;
  /** An answer that was kept will not do. */
  fresh?: boolean;
}

/** The plan of a table as this connection can read it. */
export async function readable(
  connection: Connection,
  table: TablePlan,
  need: Need = {},
): Promise<TablePlan> {
  const tables = need.children ? withChildren(table.declared) : [table.declared];
  if (!need.fresh && tables.every(({ access }) => access)) return table.declared;
  const answers = await ask(connection, tables);
  const seen = new Map(tables.map((each, at) => [each, each.seenWith(answers[at])]));
  for (const plan of seen.values()) {
    plan.cascades = plan.cascades.map((cascade) => ({
      ...cascade,
      child: seen.get(cascade.child) ?? cascade.child,
    }));
    if (!plan.unread.length) continue;
    warnOnce(
      plan,
      `Entries of ${plan.path} leave out ${names(plan, plan.unread)}: the table has no such column, or this database user may not read it. Grant SELECT on it, or exclude it.`,
    );
  }
  return seen.get(table.declared)!;
}

/** Set if rows cannot be told apart, because one of these columns or of the key cannot be read. */
export function blindSpot(table: TablePlan, positions: readonly number[] = []): AuditRecordError | undefined {
  const missing = table.unread.filter(
    (at) => table.key.includes(at) || positions.includes(at) || table.columns[at]!.metadata.isDiscriminator,
  );
  if (!missing.length) return undefined;
  return new AuditRecordError(
    `A change of ${table.path} cannot be recorded, because this database user cannot read ${names(table, missing)}. Grant SELECT on it, or make the write in withoutAudit().`,
  );
}

function names(table: TablePlan, positions: readonly number[]): string {
  return positions.map((at) => table.columns[at]!.name).join(', ');
}

const warnings = new WeakMap<TablePlan, Set<string>>();

export function warnOnce({ declared }: TablePlan, message: string): void {
  const given = warnings.get(declared) ?? new Set();
  if (given.has(message)) return;
  warnings.set(declared, given.add(message));
  logger.warn(message);
}
