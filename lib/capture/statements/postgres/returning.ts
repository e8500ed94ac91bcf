import { streamRows, type PgClient } from '../../../storage/dialects/postgres/connection.js';
import type { Row, TablePlan } from '../../plan/table-plan.js';
import { updateConditionAt } from '../conflict-clause.js';
import type { RowPair } from '../spill.js';
import {
  batchesOf,
  type Bound,
  type FilteredStatement,
  type InsertStatement,
  type Statement,
  type Workbench,
  type Written,
} from '../statement.js';

// On PostgreSQL the write itself returns the old and the new row, so capture adds no round trip.

const images = new WeakMap<TablePlan, string>();

/** A row as one JSON array. */
function image(table: TablePlan, alias?: string): string {
  const array = (cells: string): string => `CAST(array_to_json(ARRAY[${cells}]) AS text)`;
  if (alias) return array(table.columns.map((column) => column.read(`${alias}.${column.name}`)).join(', '));
  if (!images.has(table)) images.set(table, array(table.selectList));
  return images.get(table)!;
}

const parse = (json: unknown): Row | null => (json ? (JSON.parse(json as string) as Row) : null);

/** The line break ends a `--` comment that the statement may end with. */
function alsoReturning(statement: Statement, list: string): string {
  return `\n${statement.returns ? ',' : 'RETURNING'} ${list}`;
}

async function run(
  statement: Statement,
  bench: Workbench,
  [text, values]: Bound,
  check?: (pair: RowPair) => void,
): Promise<Written> {
  const pairs = bench.spill();
  const result = await bench.send({
    async detour(client) {
      const own: Record<string, unknown>[] = [];
      const sent = await streamRows<Record<string, unknown>>(client as PgClient, { text, values }, (row) => {
        const pair: RowPair = [parse(row.__audit_old), parse(row.__audit_new)];
        check?.(pair);
        pairs.push(pair);
        if (!statement.returns) return;
        const visible: Record<string, unknown> = {};
        for (const name in row) if (!name.startsWith('__audit_')) visible[name] = row[name];
        own.push(visible);
      });
      sent.rows = own;
      return sent;
    },
  });
  return { result, changes: batchesOf(statement.table, pairs) };
}

export function returningDelete(statement: FilteredStatement, bench: Workbench): Promise<Written> {
  const [text, values] = statement.plain;
  return run(statement, bench, [
    text + alsoReturning(statement, `${image(statement.table)} AS __audit_old`),
    values,
  ]);
}

const TERM = /"[^"]+" (?:= :\w+|IN \(:\w+\)|IS NULL)/.source;
const EQUALITIES = new RegExp(`^ WHERE [( ]*${TERM}[ )]*?(?: AND [( ]*${TERM}[ )]*?)*$`);

/** Whether the condition names one row by its key, as those of `save()` and `update(id)` do. */
function isByKey({ table, where }: FilteredStatement): boolean {
  const isGiven = (name: string): boolean => where.includes(`${name} = :`) || where.includes(`${name} IN (:`);
  return EQUALITIES.test(where) && table.key.every((at) => isGiven(table.columns[at]!.name));
}

export function returningUpdate(statement: FilteredStatement, bench: Workbench): Promise<Written> {
  return run(
    statement,
    bench,
    statement.bind(isByKey(statement) ? notedUpdate(statement) : joinedUpdate(statement)),
  );
}

/**
 * Planning a join costs more than updating one row. So the condition leaves the row's image in a
 * transaction-local setting: after waiting for another writer, PostgreSQL evaluates it again on the
 * newest version. With several rows, a plan could evaluate it for the next before RETURNING is.
 */
function notedUpdate(statement: FilteredStatement): string {
  const { table, head, where, returning } = statement;
  const images = `current_setting('audit_chain.before') AS __audit_old, ${image(table)} AS __audit_new`;
  return `${head}${where} AND set_config('audit_chain.before', ${image(table)}, true) IS NOT NULL${returning}${alsoReturning(statement, images)}`;
}

/** The subquery locks each row and so sees its newest version, which is the one that the UPDATE replaces. */
function joinedUpdate(statement: FilteredStatement): string {
  const { table, head, where, returning } = statement;
  const keys = table.key.map((at, index) => ({
    name: table.columns[at]!.name,
    alias: `__audit_key${index}`,
  }));
  const selected = keys.map(({ name, alias }) => `${name} AS ${alias}`).join(', ');
  const joined = keys.map(({ name, alias }) => `${name} = ${alias}`).join(' AND ');
  return (
    `${head} FROM (SELECT ${selected}, ${image(table)} AS __audit_old FROM ${table.path}${where}\nFOR NO KEY UPDATE) __audit ` +
    `WHERE ${joined}${returning}${alsoReturning(statement, `__audit_old, ${image(table)} AS __audit_new`)}`
  );
}

/**
 * RETURNING cannot see the row that an upsert replaces, and a read beforehand would miss one that
 * another transaction is just inserting. But the condition of DO UPDATE is evaluated on that row,
 * locked, right before RETURNING is: it leaves the image in a transaction-local setting.
 */
export function returningInsert(statement: InsertStatement, bench: Workbench): Promise<Written> {
  const { table, plain } = statement;
  const [text, values] = plain;
  const fresh = `${image(table)} AS __audit_new`;
  if (statement.onConflict !== 'update')
    return run(statement, bench, [text + alsoReturning(statement, fresh), values]);

  const returningAt = statement.returns ? text.lastIndexOf(' RETURNING ') : text.length;
  const clauseAt = text.lastIndexOf(' ON CONFLICT ', returningAt);
  const conditionAt = updateConditionAt(text.slice(clauseAt, returningAt));
  const whereAt = conditionAt < 0 ? -1 : clauseAt + conditionAt;
  const note = `set_config('audit_chain.old', ${image(table, statement.alias)}, true) IS NOT NULL`;
  const condition =
    whereAt < 0
      ? note
      : `CASE WHEN (${text.slice(whereAt + 'WHERE'.length, returningAt)}\n) THEN ${note} END`;
  const taken = `current_setting('audit_chain.old', true) AS __audit_old, set_config('audit_chain.old', '', true) AS __audit_reset`;
  const rewritten = `${text.slice(0, whereAt < 0 ? returningAt : whereAt)}\nWHERE ${condition}${text.slice(returningAt)}`;
  const keepsKey = table.key.every(
    (at) => !statement.overwrites.includes(table.columns[at]!.metadata.databaseName),
  );
  return run(
    statement,
    bench,
    [rewritten + alsoReturning(statement, `${taken}, ${fresh}`), values],
    (pair) => {
      // A trigger that cancels an update leaves the image behind for the next row.
      if (keepsKey && pair[0] && table.identity(pair[0]) !== table.identity(pair[1]!)) pair[0] = null;
    },
  );
}
