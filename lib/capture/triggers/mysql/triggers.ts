import { addTo } from '../../../entry/grouping.js';
import type { Cell, Connection } from '../../../storage/dialect.js';
import { mysql } from '../../../storage/dialects/mysql/dialect.js';
import { tablesFor, type Tables } from '../../../storage/layout.js';
import { join, raw, sql, type Sql } from '../../../storage/sql.js';
import type { TableState, TriggerDialect } from '../trigger-dialect.js';
import { nameOf, pathOf, placeOf, type Place, type TriggerSpec } from '../trigger-spec.js';
import { cascadeBody, rowBody } from './bodies.js';
import { carrier } from './carrier.js';
import { definerClause } from './definer.js';

const quote = (name: string): string => mysql.quote(name);

const inSchemas = (column: string, places: readonly Place[]): Sql =>
  sql`${raw(column)} IN (${join([...new Set(places.map(({ schema }) => schema))].map((schema) => schema ?? raw('DATABASE()')))})`;

/** The current database, and what is equal for two names of one table. Servers on Windows, macOS and Azure ignore case. */
async function naming(
  connection: Connection,
): Promise<{ home: string; label: (schema: Cell | undefined, table: Cell | undefined) => string }> {
  const [[home, folds]] = (await connection.rows(raw('SELECT DATABASE(), @@lower_case_table_names'))) as [
    [string, Cell],
  ];
  return {
    home,
    label(schema, table) {
      const text = JSON.stringify([schema ?? home, table]);
      return Number(folds) ? text.toLowerCase() : text;
    },
  };
}

function definitions(tables: Tables, spec: TriggerSpec): Map<string, string> {
  // A trigger runs in its table's database, which need not be that of the audit tables.
  const rows = spec.columns.length ? (['INSERT', 'UPDATE', 'DELETE'] as const) : [];
  const all = [
    ...rows.map((event) => ['AFTER', event, rowBody(tables, spec, event)]),
    ...(['UPDATE', 'DELETE'] as const).map((event) => ['BEFORE', event, cascadeBody(tables, spec, event)]),
  ];
  return new Map(
    all.flatMap(([timing, event, body]) =>
      body
        ? [
            [
              `${nameOf(tables, spec)}_${`${timing![0]}${event![0]}`.toLowerCase()}`,
              `${timing} ${event} ${body}`,
            ],
          ]
        : [],
    ),
  );
}

interface State extends TableState {
  /** The audit tables, with their database if this table is in another. */
  tables: Tables;
  definer: string;
}

export const mysqlTriggers: TriggerDialect<State> = {
  async inspect(connection, tables, places) {
    if (!places.length) return [];
    const { home, label } = await naming(connection);
    const qualified = tablesFor({ tablePrefix: tables.prefix, schema: tables.schema ?? home }, quote);
    const named = (schema: string, table: string): Sql =>
      sql`${inSchemas(schema, places)} AND ${raw(table)} IN (${join(places.map((place) => place.table))})`;
    const found = new Map<string, State>();
    const definer = await definerClause(connection, tables.schema ?? home);
    for (const [schema, table, type] of await connection.rows(
      sql`SELECT TABLE_SCHEMA, TABLE_NAME, TABLE_TYPE FROM information_schema.TABLES WHERE ${named('TABLE_SCHEMA', 'TABLE_NAME')}`,
    )) {
      found.set(label(schema, table), {
        isTable: type !== 'VIEW',
        columns: [],
        triggers: new Map(),
        disabled: false,
        definer,
        tables: schema === home ? tables : qualified,
      });
    }
    for (const [schema, table, name] of await connection.rows(sql`
      SELECT TABLE_SCHEMA, TABLE_NAME, COLUMN_NAME FROM information_schema.COLUMNS WHERE ${named('TABLE_SCHEMA', 'TABLE_NAME')} ORDER BY ORDINAL_POSITION`))
      found.get(label(schema, table))?.columns.push(String(name));
    for (const [schema, table, name, timing, event, body] of await connection.rows(sql`
      SELECT EVENT_OBJECT_SCHEMA, EVENT_OBJECT_TABLE, TRIGGER_NAME, ACTION_TIMING, EVENT_MANIPULATION, ACTION_STATEMENT
      FROM information_schema.TRIGGERS WHERE ${named('EVENT_OBJECT_SCHEMA', 'EVENT_OBJECT_TABLE')}`)) {
      if (String(name).startsWith(`${tables.prefix}capture_`))
        found
          .get(label(schema, table))
          ?.triggers.set(String(name), body ? `${timing} ${event} ${body}` : null);
    }
    return places.map(({ schema, table }) => found.get(label(schema, table)));
  },

  async foreignKeys(connection, places) {
    if (!places.length) return [];
    const { home, label } = await naming(connection);
    const place = (schema: Cell | undefined, table: Cell | undefined): Place =>
      places.find((each) => label(each.schema, each.table) === label(schema, table)) ??
      placeOf(schema === home ? String(table) : `${schema}.${table}`);
    // Asked apart: a join of the two would read every database of the server.
    const rules = await connection.rows(sql`
      SELECT CONSTRAINT_SCHEMA, TABLE_NAME, CONSTRAINT_NAME, UNIQUE_CONSTRAINT_SCHEMA, REFERENCED_TABLE_NAME, DELETE_RULE, UPDATE_RULE
      FROM information_schema.REFERENTIAL_CONSTRAINTS WHERE ${inSchemas('CONSTRAINT_SCHEMA', places)}
        AND (DELETE_RULE IN ('CASCADE', 'SET NULL') OR UPDATE_RULE IN ('CASCADE', 'SET NULL')) ORDER BY 1, 2, 3`);
    const columns = new Map<string, [string, string][]>();
    for (const [schema, table, name, own, parent] of rules.length
      ? await connection.rows(sql`
      SELECT TABLE_SCHEMA, TABLE_NAME, CONSTRAINT_NAME, COLUMN_NAME, REFERENCED_COLUMN_NAME FROM information_schema.KEY_COLUMN_USAGE
      WHERE ${inSchemas('TABLE_SCHEMA', places)} AND REFERENCED_COLUMN_NAME IS NOT NULL ORDER BY ORDINAL_POSITION`)
      : [])
      addTo(columns, JSON.stringify([schema, table, name]), [String(own), String(parent)]);
    return rules.map(([schema, table, name, parentSchema, parent, onDelete, onUpdate]) => ({
      parent: place(parentSchema, parent),
      child: place(schema, table),
      on: columns.get(JSON.stringify([schema, table, name])) ?? [],
      onDelete: String(onDelete),
      onUpdate: String(onUpdate),
    }));
  },

  definitions: (_tables, spec, state) => definitions(state.tables, spec),

  async groundwork(connection, tables) {
    const [logs] = await this.inspect(connection, tables, [
      { source: '', schema: tables.schema ?? null, table: `${tables.prefix}logs` },
    ]);
    if (logs?.triggers.size) return [];
    const definer = await definerClause(connection, tables.schema ?? (await naming(connection)).home);
    return [
      `CREATE ${definer}TRIGGER ${tables.path('capture_twins')} AFTER INSERT ON ${tables.path('logs')} FOR EACH ROW
  IF @audit_bare IS NOT NULL AND NEW.kind = 'change' THEN REPLACE INTO ${tables.path('twins')} VALUES (NEW.id, CONNECTION_ID(), @audit_bare); END IF`,
    ];
  },

  replace(_tables, place, state, spec) {
    if (!state) return [];
    const wanted = spec ? definitions(state.tables, spec) : new Map<string, string>();
    const named = (name: string): string => pathOf({ ...place, table: name }, quote);
    const table = pathOf(place, quote);
    return [
      // A table that was renamed has taken its triggers, and their names, along.
      ...[...wanted.keys()]
        .filter((name) => !state.triggers.has(name))
        .map((name) => `DROP TRIGGER IF EXISTS ${named(name)}`),
      `LOCK TABLES ${table} WRITE`,
      ...[...state.triggers.keys()].map((name) => `DROP TRIGGER ${named(name)}`),
      ...[...wanted].map(
        ([name, definition]) =>
          `CREATE ${state.definer}TRIGGER ${named(name)} ${definition.replace(/^\w+ \w+/, (event) => `${event} ON ${table} FOR EACH ROW`)}`,
      ),
      'UNLOCK TABLES',
    ];
  },
  cleanUp: 'UNLOCK TABLES',
  ignoresCase: true,

  async rights(connection, tables, places) {
    const [[account, home]] = (await connection.rows(raw('SELECT CURRENT_USER(), DATABASE()'))) as [
      [string, string],
    ];
    const at = account.lastIndexOf('@');
    const user = `${quote(account.slice(0, at))}@${quote(account.slice(at + 1))}`;
    const schemas = new Set(
      [tables.schema, ...places.map(({ schema }) => schema)].map((schema) => schema ?? home),
    );
    const grants = [...schemas].map(
      (schema) =>
        `GRANT SELECT, INSERT, UPDATE, DELETE, CREATE, TRIGGER, LOCK TABLES ON ${quote(schema)}.* TO ${user}`,
    );
    const [[isLogged]] = (await connection.rows(
      raw('SELECT @@log_bin AND NOT @@log_bin_trust_function_creators'),
    )) as [[Cell]];
    return {
      user,
      install: Number(isLogged) ? [...grants, 'SET GLOBAL log_bin_trust_function_creators = 1'] : grants,
    };
  },

  script: (statements) =>
    `DELIMITER ;;\n${statements.map((statement) => `${statement};;\n`).join('')}DELIMITER ;\n`,
  carrier: () => carrier,
};
