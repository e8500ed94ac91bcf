import { randomHex } from '../../../entry/digest.js';
import type { EntryRow, Link } from '../../../entry/entry-row.js';
import type { Connection, InsertTarget } from '../../dialect.js';
import { ENTRY_COLUMNS, ENTRY_FIELDS, columnOf, type Tables } from '../../layout.js';
import { sql } from '../../sql.js';

/** Up to this many rows, calling the function for each is cheaper than planning one INSERT. */
const MOST_CALLS = 4;

const SEPARATOR = '\u0001';
const NONE = '\u0002';

const TYPES: Partial<Record<keyof EntryRow, string>> = {
  version: 'integer',
  chained: 'boolean',
  createdAt: 'timestamptz',
};
const SIGNATURE = `(${ENTRY_FIELDS.map((field) => TYPES[field] ?? 'text').join(', ')}, boolean)`;

export function routineOf(tables: Tables): string {
  return tables.path('record') + SIGNATURE;
}

/** An E'' string reads the same whatever `standard_conforming_strings` says. */
function literal(value: EntryRow[keyof EntryRow]): string {
  if (typeof value !== 'string') return String(value);
  return /['\\]/.test(value) ? `E'${value.replace(/['\\]/g, '$&$&')}'` : `'${value}'`;
}

/**
 * The server keeps the plans of a function for the session, as it does a prepared statement's. But
 * no client has to know which session it is on, so this also works behind a pooler.
 */
export function createRoutine(tables: Tables): string {
  const body = `DECLARE made bigint; BEGIN
    INSERT INTO ${tables.path('logs')} (${ENTRY_COLUMNS})
    VALUES (${ENTRY_FIELDS.map((_, at) => `$${at + 1}`).join(', ')}) RETURNING id INTO made;
    IF $${ENTRY_FIELDS.length + 1} THEN INSERT INTO ${tables.path('waiting')} VALUES (made); END IF;
    RETURN false;
  END`;
  return `CREATE OR REPLACE FUNCTION ${routineOf(tables)} RETURNS boolean LANGUAGE plpgsql AS ${literal(body)}`;
}

export async function mayCallRoutine(connection: Connection, tables: Tables): Promise<boolean> {
  const [row] = await connection.rows(
    sql`SELECT has_function_privilege(to_regprocedure(${routineOf(tables)}), 'EXECUTE')`,
  );
  return row![0] === 't';
}

export function insertScript(target: InsertTarget, rows: readonly EntryRow[]): string {
  if (!target.hasRoutine || rows.length > MOST_CALLS) return insertStatement(target, rows);
  const name = target.tables.path('record');
  // Not a CALL, which pg_stat_statements would keep once for each entry, values and all. This form returns no row.
  const call = (row: EntryRow): string =>
    `SELECT WHERE ${name}(${ENTRY_FIELDS.map((field) => literal(row[field])).join(',')},${row.chained || target.waits === 'all'})`;
  return rows.map(call).join('; ');
}

/** The same with their part of the index of children. */
export function indexedScript(target: InsertTarget, rows: readonly EntryRow[]): string {
  const indexing = target.indexing?.(rows) ?? [];
  return [insertScript(target, rows), ...indexing.map((statement) => statement.render(literal))].join('; ');
}

/** One field of all rows, for a select list. Splitting a single text costs the server far less than parsing a literal for each. */
function unnested<Row>(rows: readonly Row[], field: keyof Row, type = 'text'): string {
  const texts = rows.map((row) => (row[field] === null ? null : String(row[field])));
  const clashes = texts.some((text) => text === NONE || text?.includes(SEPARATOR));
  const [separator, none] = clashes ? [`<${randomHex()}>`, randomHex()] : [SEPARATOR, NONE];
  const joined = texts.map((text) => text ?? none).join(separator);
  return `unnest(string_to_array(${literal(joined)},'${separator}','${none}'))::${type}`;
}

/** The rows of one statement share most of their fields, and those are sent once. */
export function insertStatement({ tables, waits }: InsertTarget, rows: readonly EntryRow[]): string {
  const first = rows[0]!;
  const varying = ENTRY_FIELDS.filter(
    (field) => field === 'digest' || rows.some((row) => row[field] !== first[field]),
  );
  const shared = ENTRY_FIELDS.filter((field) => first[field] !== null && !varying.includes(field));
  const values = [
    ...shared.map((field) => literal(first[field])),
    ...varying.map((field) => unnested(rows, field, TYPES[field])),
  ];
  const insert = `INSERT INTO ${tables.path('logs')} (${[...shared, ...varying].map(columnOf).join(',')}) SELECT ${values.join(',')} RETURNING id`;
  if (waits === 'none') return insert;
  return `WITH e AS (${insert}, chained) INSERT INTO ${tables.path('waiting')} SELECT id FROM e${waits === 'all' ? '' : ' WHERE chained'}`;
}

export function linkRows(links: readonly Link[]): string {
  const numbers = (['sequence', 'entryId'] as const).map((field) => unnested(links, field, 'bigint'));
  const texts = (['keyId', 'prevHash', 'hash'] as const).map((field) => unnested(links, field));
  return `SELECT ${[...numbers, ...texts].join(',')}`;
}
