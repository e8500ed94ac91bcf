import type { Column } from '../../plan/column.js';
import type { Row, TablePlan } from '../../plan/table-plan.js';
import { conditionOf, isByKey } from '../conditions.js';
import { updateConditionAt } from '../conflict-clause.js';
import { outline, uncommented } from '../sql-outline.js';

// On PostgreSQL the write itself returns the old and the new row, so capture adds no round trip.

/** A write up to its RETURNING clause, and the expressions that give a row's images there. */
export interface ImagedWrite {
  sql: string;
  before?: string;
  after?: string;
}

const images = new WeakMap<TablePlan, string>();

/** A row as one JSON array. */
export function image(table: TablePlan, alias?: string): string {
  const array = (cells: string): string => `CAST(array_to_json(ARRAY[${cells}]) AS text)`;
  if (alias) return array(table.columns.map((column) => column.read(`${alias}.${column.name}`)).join(', '));
  if (!images.has(table)) images.set(table, array(table.selectList));
  return images.get(table)!;
}

export const parseImage = (json: unknown): Row | null => (json ? (JSON.parse(json as string) as Row) : null);

interface Update {
  table: TablePlan;
  head: string;
  where: string;
}

const SUBQUERY = /\(\s*(select|with|values|table)\b/i;
const JOINED_SUBQUERY = /\b(in|exists|any|some)[\s(]*\(\s*(select|with|values|table)\b/i;

/** Whether every plan of the update is a scan of its table, which hands on each row before it looks at the next. */
export function isScan({ table, where }: Update): boolean {
  if (isByKey({ table, where })) return true;
  if (table.access?.isView) return false;
  return !SUBQUERY.test(uncommented(where)) || !JOINED_SUBQUERY.test(uncommented(where));
}

export function hasFromClause(head: string): boolean {
  return /\bfrom\b/i.test(head) && /(?<!\bdistinct\s+|[:.])\bfrom\b/i.test(outline(head));
}

/** `note` names the setting that the statement may use. */
export function imagedUpdate(update: Update, note: string): ImagedWrite {
  if (hasFromClause(update.head)) return updateFrom(update, note);
  return isScan(update) ? notedUpdate(update, note) : joinedUpdate(update);
}

/**
 * The condition leaves the row's image in a transaction-local setting: after waiting for another writer,
 * PostgreSQL evaluates it again on the newest version. The plan, and so the order of the rows, stays as it was.
 */
function notedUpdate(update: Update, note: string): ImagedWrite {
  const row = image(update.table);
  return {
    sql: `${update.head}\nWHERE ${conditionOf(update)} AND set_config('${note}', ${row}, true) IS NOT NULL`,
    before: `current_setting('${note}')`,
    after: row,
  };
}

/**
 * A join may look at other rows before it hands one on, so the note can be of another. Then PostgreSQL has not
 * waited for a writer either, and the row that it replaces is the one in the statement's snapshot. The
 * condition is repeated only so that the note is taken after the join, and not of each row of the table.
 */
function updateFrom(update: Update, note: string): ImagedWrite {
  const { table } = update;
  const [row, condition, noted] = [
    image(table, table.path),
    conditionOf(update),
    `current_setting('${note}')`,
  ];
  const ofKey = (test: (column: Column, own: string, at: number) => string): string =>
    table.key
      .map((at) => test(table.columns[at]!, `${table.path}.${table.columns[at]!.name}`, at))
      .join(' AND ');
  const isNoted = ofKey((column, own, at) => `CAST(${noted} AS json) ->> ${at} = ${column.read(own)}`);
  const isSame = ofKey(({ name }, own) => `__audit.${name} = ${own}`);
  return {
    sql: `${update.head}\nWHERE ${condition} AND CASE WHEN set_config('${note}', ${row}, true) IS NOT NULL THEN true ELSE ${condition} END`,
    before: `CASE WHEN ${isNoted} THEN ${noted} ELSE (SELECT ${image(table, '__audit')} FROM ${table.path} __audit WHERE ${isSame}) END`,
    after: row,
  };
}

/** The subquery locks each row and so sees its newest version, which is the one that the UPDATE replaces. */
function joinedUpdate({ table, head, where }: Update): ImagedWrite {
  const keys = table.key.map((at, index) => ({
    name: table.columns[at]!.name,
    alias: `__audit_key${index}`,
  }));
  const selected = keys.map(({ name, alias }) => `${name} AS ${alias}`).join(', ');
  const joined = keys.map(({ name, alias }) => `${name} = ${alias}`).join(' AND ');
  return {
    sql: `${head}\nFROM (SELECT ${selected}, ${image(table)} AS __audit_row FROM ${table.path}${where}\nFOR NO KEY UPDATE) __audit WHERE ${joined}`,
    before: '__audit_row',
    after: image(table),
  };
}

/**
 * RETURNING cannot see the row that an upsert replaces, and a read beforehand would miss one that
 * another transaction is just inserting. But the condition of DO UPDATE is evaluated on that row,
 * locked, right before RETURNING is: it leaves the image in a transaction-local setting.
 */
export function imagedUpsert(
  table: TablePlan,
  [insert, clause]: [string, string],
  alias: string,
  note: string,
): ImagedWrite {
  const whereAt = updateConditionAt(clause);
  const noting = `set_config('${note}', ${image(table, alias)}, true) IS NOT NULL`;
  const condition =
    whereAt < 0 ? noting : `CASE WHEN (${clause.slice(whereAt + 'WHERE'.length)}\n) THEN ${noting} END`;
  return {
    sql: `${insert}${whereAt < 0 ? clause : clause.slice(0, whereAt)}\nWHERE ${condition}`,
    before: `(ARRAY[current_setting('${note}', true), set_config('${note}', '', true)])[1]`,
    after: image(table),
  };
}

/** For an upsert that sets these columns: a trigger that cancels an update leaves the image behind for the next row. */
export function withoutLeftovers(
  table: TablePlan,
  overwrites: readonly string[],
): (before: Row | null, after: Row | null) => Row | null {
  const keepsKey = table.key.every((at) => !overwrites.includes(table.columns[at]!.metadata.databaseName));
  return (before, after) =>
    keepsKey && before && table.identity(before) !== table.identity(after!) ? null : before;
}
