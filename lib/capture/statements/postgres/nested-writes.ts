import { AuditRecordError } from '../../../entry/errors.js';
import type { PgClient } from '../../../storage/dialects/postgres/connection.js';
import type { Catalog } from '../../plan/catalog.js';
import { blindSpot, readable, warnOnce } from '../../plan/table-access.js';
import type { Row, TablePlan } from '../../plan/table-plan.js';
import { cascadesOnUpdate } from '../cascades.js';
import { columnsSetBy } from '../conflict-clause.js';
import type { Spill } from '../spill.js';
import { outline } from '../sql-outline.js';
import {
  batchesOf,
  concatenated,
  type Bound,
  type Changes,
  type NestedWrites,
  type Workbench,
} from '../statement.js';
import {
  hasFromClause,
  image,
  imagedUpdate,
  imagedUpsert,
  parseImage,
  withoutLeftovers,
  type ImagedWrite,
} from './images.js';
import { canFollow, followDelete } from './nested-cascade.js';
import { namesColumn } from './policies.js';
import { innerWrites, type InnerWrite } from './with-clause.js';

// What a write inside WITH returns goes to the statement around it. So it leaves the images of its rows in
// transaction-local settings, which are fetched afterwards. A setting is copied whenever it grows, so each takes few.

const ROWS_IN_A_SETTING = 32;
const COUNT = "CAST(COALESCE(NULLIF(current_setting('audit_chain.rows', true), ''), '0') AS int)";
const page = (number: string): string => `'audit_chain.rows' || ${number}`;

function keeping(index: number, { before = 'NULL', after = 'NULL' }: ImagedWrite): string {
  const name = page(`${COUNT} / ${ROWS_IN_A_SETTING}`);
  const kept = `concat(current_setting(${name}, true), ',', json_build_array(${index}, ${before}, ${after}))`;
  return `ARRAY[set_config(${name}, ${kept}, true), set_config('audit_chain.rows', CAST(${COUNT} + 1 AS text), true)] IS NULL`;
}

const FETCH = `SELECT current_setting(${page('n')}, true), set_config(${page('n')}, '', true), set_config('audit_chain.rows', '', true) FROM generate_series(0, (SELECT ${COUNT} / ${ROWS_IN_A_SETTING})) n`;

interface Nested extends InnerWrite {
  table: TablePlan;
  /** The names of the columns that it sets in existing rows; undefined if it changes none. */
  sets: string[] | undefined;
  cascades: boolean;
}

/** The writes in a statement's WITH clause that can give entries. */
export function nestedWrites([text, values]: Bound, catalog: Catalog): NestedWrites | undefined {
  const writes = innerWrites(text).flatMap((write) => watched(write, catalog) ?? []);
  if (!writes.length) return undefined;
  const clauseEnd = writes.at(-1)!.to;
  const cascading = writes.filter(({ cascades }) => cascades);
  return {
    tables: writes.map(({ table }) => table),
    async around(bench, perform) {
      const seen: Nested[] = [];
      for (const write of writes) {
        const table = await readable(bench.connection, write.table, {
          fresh: true,
          children: write.cascades,
        });
        const isFollowed = write === cascading[0] && write.kind === 'delete' && canFollow(write, text);
        const refusal = obstacle({ ...write, table, cascades: write.cascades && !isFollowed });
        if (refusal) bench.giveUp(refusal);
        else seen.push({ ...write, table });
      }
      const parent = seen.find(({ cascades }) => cascades);
      const children = parent && (await followDelete(parent, [text, values], bench));
      let clause = text.slice(0, clauseEnd);
      for (const [index, write] of [...seen.entries()].reverse())
        clause = await rewritten(clause, write, index, bench);
      const rewrite = (sql: string): string => {
        const whole = clause + sql.slice(clauseEnd);
        return bench.rewrite?.(whole) ?? whole;
      };
      const written = await perform({
        ...bench,
        rewrite,
        send: (change) =>
          bench.send({
            detour: (client, sql) => (client as PgClient).query({ text: rewrite(sql), values }),
            ...change,
          }),
      });
      const spills = await fetched(seen, bench);
      const changes = seen.flatMap((write, index): Changes[] => [
        write.table.isRecorded ? batchesOf(write.table, spills[index]!) : [],
        write === parent ? children!(spills[index]!) : [],
      ]);
      return { ...written, changes: concatenated(...changes, written.changes) };
    },
  };
}

function watched(write: InnerWrite, catalog: Catalog): Nested | undefined {
  const { kind, head, clause } = write;
  const table = catalog.watched(write.path);
  if (!table) return undefined;
  // Builders make none of these by themselves.
  const isRaw =
    kind === 'update'
      ? hasFromClause(head)
      : kind === 'delete'
        ? /\busing\b/i.test(outline(head))
        : kind === 'merge';
  const rest = head.slice(head.indexOf(write.target) + write.target.length);
  if (isRaw || (kind !== 'insert' && (write.alias !== undefined || !/^\s*(set\b|$)/i.test(rest)))) {
    warnOnce(
      table,
      `Raw SQL in a WITH clause changes ${table.path}, and gives no entry. Use a query builder there.`,
    );
    return undefined;
  }
  const names = table.columns.map(({ metadata }) => metadata.databaseName);
  const sets = columnsSetBy(kind === 'update' ? `DO UPDATE ${rest}` : clause, names);
  const cascades =
    kind === 'delete'
      ? table.cascades.some(({ onDelete }) => onDelete)
      : cascadesOnUpdate(table, (at) => sets?.includes(names[at]!) ?? false);
  return table.isRecorded || cascades ? { ...write, table, sets, cascades } : undefined;
}

function obstacle({ table, kind, clause, returned, cascades }: Nested): AuditRecordError | undefined {
  const refusal = (reason: string): AuditRecordError =>
    new AuditRecordError(
      `The ${kind} of ${table.path} in this WITH clause cannot be recorded, because ${reason}. Make it a statement of its own.`,
    );
  if (cascades) return refusal('foreign keys pass it on to audited rows');
  if (table.access?.isDiverted) return refusal('a rule replaces it');
  if (/\bselect\b/i.test(returned ?? '')) return refusal('it returns a subquery');
  if (
    table.access?.hidesRows &&
    kind !== 'insert' &&
    !namesColumn(table, clause) &&
    !namesColumn(table, returned ?? '')
  )
    return refusal('it may meet rows that row-level security hides');
  return blindSpot(table);
}

function imaged({ kind, table, head, clause, sets, alias }: Nested, note: string): ImagedWrite {
  if (kind === 'update') return imagedUpdate({ table, head, where: clause }, note);
  if (kind === 'delete') return { sql: head + clause, before: image(table) };
  return sets
    ? imagedUpsert(table, [head, clause], alias ?? table.path, note)
    : { sql: head + clause, after: image(table) };
}

/** A write that returns columns moves to an expression of its own, from which the original one selects just those. */
async function rewritten(
  text: string,
  write: Nested,
  index: number,
  { connection }: Workbench,
): Promise<string> {
  const { table, target, alias, returned, nameAt, from, to } = write;
  const body = imaged(write, `audit_chain.with${index}`);
  const returning = (own: string): string => `${body.sql}\nRETURNING ${own}${keeping(index, body)}`;
  if (returned === undefined) return text.slice(0, from) + returning('') + text.slice(to);

  const own = returned.replace(/(?<=^|,)\s*\*(?=\s*(,|$))/g, () => ` ${alias ?? table.path}.*`);
  const names: string[] = [];
  await connection.each(
    `SELECT json_object_keys(row_to_json(__audit)) FROM (SELECT own.* FROM (SELECT) one LEFT JOIN (SELECT ${own.replace(/\$\d+/g, 'NULL')} FROM ${target} LIMIT 0) own ON true) __audit`,
    [],
    ([name]) => names.push(table.dialect.quote(String(name))),
  );
  const moved = `__audit_with${index}`;
  return (
    `${text.slice(0, nameAt)} ${moved} (${names.map((_, at) => `c${at}`).join(', ')}) AS (${returning(`${own}, `)}), ` +
    `${text.slice(nameAt, from)}SELECT ${names.map((name, at) => `c${at} AS ${name}`).join(', ')} FROM ${moved}${text.slice(to)}`
  );
}

async function fetched(writes: readonly Nested[], bench: Workbench): Promise<Spill[]> {
  const spills = writes.map(() => bench.spill());
  const mends = writes.map(({ kind, table, sets }) =>
    kind === 'insert' && sets ? withoutLeftovers(table, sets) : (before: Row | null) => before,
  );
  await bench.connection.each(FETCH, [], ([kept]) => {
    for (const [index, old, fresh] of JSON.parse(`[${String(kept ?? '').slice(1)}]`) as [
      number,
      unknown,
      unknown,
    ][]) {
      const after = parseImage(fresh);
      spills[index]!.push([mends[index]!(parseImage(old), after), after]);
    }
  });
  return spills;
}
