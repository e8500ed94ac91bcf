import { sqlite } from '../../../storage/dialects/sqlite/dialect.js';
import type { Tables } from '../../../storage/layout.js';
import { sql } from '../../../storage/sql.js';
import { plainScript, type TableState, type TriggerDialect } from '../trigger-dialect.js';
import { fieldsOf, nameOf, readOf, type ColumnSpec, type TriggerSpec } from '../trigger-spec.js';
import { carrier } from './carrier.js';

interface State extends TableState {
  /** The columns by which a row is found. */
  key: string[];
}

const quote = (name: string): string => sqlite.quote(name);
const text = (value: string): string => `'${value.replaceAll("'", "''")}'`;

/** What a column reads as once it is gone. No value in a table is this one by chance. */
const GONE = "X'9f1c6b0e5d7a4c38b2e1f04a6d93c7e5'";
const NOW = "CAST((julianday('now') - 2440587.5) * 86400000 + 0.5 AS INTEGER) * 1000";

/** As a balanced tree, since an expression may be only 1,000 levels deep. */
function joined(parts: readonly string[]): string {
  const half = parts.length >> 1;
  return half ? `(${joined(parts.slice(0, half))} || ',' || ${joined(parts.slice(half))})` : parts[0]!;
}

/** A cell as JSON. The shell has no SHA-256, so binary values go as hex, and the drain digests them. */
function cellOf(column: ColumnSpec): string {
  const [name, value] = [quote(column.name), readOf(column, quote(column.name))];
  return `CASE WHEN ${name} IS ${GONE} THEN 'false' ELSE CASE typeof(${value}) WHEN 'null' THEN 'null' WHEN 'blob' THEN '["' || hex(${value}) || '"]'
    WHEN 'real' THEN replace(quote(${value}), 'Inf', '9e999') ELSE json_quote(${value} || '') END END`;
}

/**
 * SQLite refuses to drop a column that a trigger names after OLD or NEW. So these triggers read the table, with
 * a stand-in for each column in an outer query, and keep the old row in a table of their own while it changes.
 * The application's triggers may update that row again meanwhile, so `depth` counts the updates that are under way.
 */
function definitions(tables: Tables, spec: TriggerSpec, { key }: State): Map<string, string> {
  const { columns } = spec;
  const [table, before, source] = [quote(spec.table), tables.path('before'), text(spec.source)];
  const masked = columns.filter((column) => column.masked);
  const keyOf = (row: string): string => joined(key.map((name) => `quote(${row}.${name})`));
  const isKept = (row: string): string => `source = ${source} AND row_key = ${keyOf(row)}`;
  const array = (cells: string[]): string => `'[' || ${joined(cells)} || ']'`;
  const read = (row: string, cells: string[]): string =>
    `(SELECT (SELECT ${array(cells)} FROM ${table} WHERE ${key.map((name) => `${name} IS ${row}.${name}`).join(' AND ')})
    FROM (SELECT ${columns.map(({ name }) => `${GONE} AS ${quote(name)}`).join(', ')}))`;
  const blanked = columns.map((column) => (column.masked ? `'""'` : cellOf(column)));
  const compared = columns.map((column) =>
    column.masked
      ? `CASE WHEN json_extract(audit_kept.secrets, '$[${masked.indexOf(column)}]') <> ${cellOf(column)} COLLATE BINARY THEN '"*"' ELSE '""' END`
      : cellOf(column),
  );
  const secrets = (row: string): string =>
    masked.length
      ? read(
          row,
          masked.map((column) => `json_quote((${cellOf(column)}) || '')`),
        )
      : 'NULL';
  const forget = (row: string): string => `DELETE FROM ${before} WHERE ${isKept(row)};`;
  const keep = (row: string, depth: number): string => `
  INSERT INTO ${before} SELECT ${source}, ${keyOf(row)}, ${read(row, blanked)}, ${secrets(row)}, ${depth}
  WHERE EXISTS (SELECT 1 FROM ${table} WHERE ${key.map((name) => `${name} IS ${row}.${name}`).join(' AND ')})`;
  const keepAnew = (row: string): string => `${forget(row)}${keep(row, 0)};`;
  const store = (row: string, fresh: string): string => `
  INSERT INTO ${tables.path('inbox')} (source, fields, old_row, new_row, began_at, statement_at, changed_at)
  SELECT ${source}, ${text(fieldsOf(columns))}, audit_kept.image, ${fresh}, now, now, now
  FROM (SELECT ${NOW} AS now) LEFT JOIN ${before} audit_kept ON ${isKept(row)};`;
  const bodies = {
    // INSERT OR REPLACE fires no trigger for the row that it replaces.
    'BEFORE INSERT': keepAnew('NEW'),
    'AFTER INSERT': store('NEW', read('NEW', compared)) + forget('NEW'),
    'BEFORE UPDATE': `${keep('OLD', 1)} ON CONFLICT (source, row_key) DO UPDATE SET depth = depth + 1;`,
    'AFTER UPDATE': `${store('OLD', read('NEW', compared))}
  DELETE FROM ${before} WHERE source = ${source} AND row_key IN (${keyOf('OLD')}, ${keyOf('NEW')}) AND (depth = 1 OR ${keyOf('OLD')} <> ${keyOf('NEW')});
  UPDATE ${before} SET image = ${read('NEW', blanked)}, secrets = ${secrets('NEW')}, depth = depth - 1 WHERE ${isKept('OLD')};`,
    'BEFORE DELETE': keepAnew('OLD'),
    'AFTER DELETE': store('OLD', 'NULL') + forget('OLD'),
  };
  return new Map(
    Object.entries(bodies).map(([event, body]) => {
      const name = `${nameOf(tables, spec)}_${event.replace(/(\w)\w* ?/g, '$1').toLowerCase()}`;
      return [name, `CREATE TRIGGER ${quote(name)} ${event} ON ${table} BEGIN\n  ${body}\nEND`];
    }),
  );
}

export const sqliteTriggers: TriggerDialect<State> = {
  async inspect(connection, tables, places) {
    const states: (State | undefined)[] = [];
    for (const { schema, table } of places) {
      const objects = await connection.rows(
        sql`SELECT type, name, sql FROM sqlite_master WHERE tbl_name = ${table} COLLATE NOCASE ORDER BY rowid`,
      );
      const columns = await connection.rows(sql`SELECT name, pk FROM pragma_table_xinfo(${table})`);
      const key = columns.filter(([, pk]) => pk).map(([name]) => quote(String(name)));
      const own = objects.filter(
        ([type, name]) => type === 'trigger' && String(name).startsWith(`${tables.prefix}capture_`),
      );
      states.push(
        columns.length
          ? {
              // A trigger cannot write to another file.
              isTable:
                !schema &&
                objects.some(([type, , text]) => type === 'table' && !/^CREATE VIRTUAL/i.test(String(text))),
              columns: columns.map(([name]) => String(name)),
              triggers: new Map(own.map(([, name, text]) => [String(name), String(text)])),
              disabled: false,
              // The newest trigger fires first.
              isOvertaken: own.length > 0 && objects.findLast(([type]) => type === 'trigger') !== own.at(-1),
              key: key.length ? key : ['rowid'],
            }
          : undefined,
      );
    }
    return states;
  },

  definitions,

  groundwork(_connection, tables) {
    const last = `FROM (SELECT id, context, source FROM ${tables.path('inbox')} ORDER BY id DESC LIMIT 1) WHERE context IS NULL`;
    return Promise.resolve([
      `CREATE TABLE IF NOT EXISTS ${tables.path('before')} (source TEXT, row_key TEXT, image TEXT, secrets TEXT, depth INTEGER, PRIMARY KEY (source, row_key)) WITHOUT ROWID`,
      `CREATE TRIGGER IF NOT EXISTS ${tables.path('capture_twins')} AFTER INSERT ON ${tables.path('logs')} WHEN NEW.kind = 'change'
BEGIN REPLACE INTO ${tables.path('twins')} SELECT NEW.id, NULL, id ${last}; END`,
    ]);
  },

  replace(tables, _place, state, spec) {
    const wanted = spec && state ? definitions(tables, spec, state) : new Map<string, string>();
    const names = new Set([...(state?.triggers.keys() ?? []), ...wanted.keys()]);
    return [
      ...[...names].map((name) => `DROP TRIGGER IF EXISTS ${quote(name)}`),
      `DELETE FROM ${tables.path('before')}`,
      ...wanted.values(),
    ];
  },

  ignoresCase: true,
  script: plainScript,
  carrier,
};
