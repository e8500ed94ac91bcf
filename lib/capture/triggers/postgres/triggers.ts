import { sha256 } from '../../../entry/sha256.js';
import { postgres } from '../../../storage/dialects/postgres/dialect.js';
import type { Tables } from '../../../storage/layout.js';
import { sql, type Sql } from '../../../storage/sql.js';
import { plainScript, type TableState, type TriggerDialect } from '../trigger-dialect.js';
import { nameOf, pathOf, type TriggerSpec } from '../trigger-spec.js';
import { carrier } from './carrier.js';
import { SESSION, functionBody } from './function.js';

interface Relation {
  path: string;
  kind: string;
  isPartition: boolean;
  isOwned: boolean;
  /** The names of the module's triggers on it. */
  has: string[];
}

interface State extends TableState {
  /** With its schema, as the function has no search path. */
  inbox: string;
  /** The table, then its partitions and heirs. */
  relations: Relation[];
}

const quote = (name: string): string => postgres.quote(name);

/** The bits of `pg_trigger.tgtype` for each, by the ending of its name. */
const EVENTS = {
  rows: { when: 'AFTER INSERT OR UPDATE OR DELETE', each: 'ROW', type: 29 },
  truncate: { when: 'BEFORE TRUNCATE', each: 'STATEMENT', type: 34 },
  updating: { when: 'BEFORE UPDATE', each: 'STATEMENT', type: 18 },
  updated: { when: 'AFTER UPDATE', each: 'STATEMENT', type: 16 },
};
type Ending = keyof typeof EVENTS;

/** Triggers fire in the order of their names. These go first, so that a change is ahead of those that it sets off. */
const triggerName = ({ prefix }: Tables, ending: string): string => `!${prefix}capture_${ending}`;

function endingsOf({ kind, isPartition }: Relation, isRoot: boolean): Ending[] {
  // A partition gets the trigger on rows from its parent. A foreign table can have no other.
  const rows: Ending[] = isPartition && !isRoot ? [] : ['rows'];
  if (kind === 'f') return rows;
  return kind === 'p' ? [...rows, 'truncate', 'updating', 'updated'] : [...rows, 'truncate'];
}

function bodyOf(tables: Tables, spec: TriggerSpec, { inbox, relations }: State): string {
  return functionBody(spec, {
    inbox,
    truncater: triggerName(tables, 'truncate'),
    isPartitioned: relations[0]!.kind === 'p',
  });
}

/** Nobody else may put it on a table of theirs, which would let them write the inbox. */
function createFunction(path: string, body: string): string[] {
  const tag = `$audit_${sha256(body).slice(0, 8)}$`;
  return [
    `CREATE OR REPLACE FUNCTION ${path}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS ${tag}${body}${tag}`,
    `REVOKE ALL ON FUNCTION ${path}() FROM PUBLIC`,
  ];
}

const qualifier = (tables: Tables): Sql =>
  sql`COALESCE((SELECT CAST(CAST(relnamespace AS regnamespace) AS text) FROM pg_class WHERE oid = to_regclass(${tables.path('logs')})), quote_ident(COALESCE(${tables.schema ?? null}, current_schema())))`;

export const postgresTriggers: TriggerDialect<State> = {
  async inspect(connection, tables, places) {
    const ours = sql`starts_with(tgname, ${triggerName(tables, '')})`;
    const rows = await connection.rows(sql`
      SELECT ${qualifier(tables)}, c.relkind,
        (SELECT json_agg(attname ORDER BY attnum) FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped),
        (SELECT json_agg(json_build_array(tgname, concat(tgtype, ' ', prosecdef AND tgqual IS NULL AND CAST(tgattr AS text) = '', ' ', prosrc)))
         FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid WHERE tgrelid = c.oid AND ${ours}),
        (WITH RECURSIVE family(id, depth) AS (SELECT c.oid, 0 UNION SELECT inhrelid, depth + 1 FROM pg_inherits JOIN family ON inhparent = id)
         SELECT json_agg(json_build_object('path', concat(CAST(r.relnamespace AS regnamespace), '.', quote_ident(r.relname)), 'kind', r.relkind,
           'isPartition', r.relispartition, 'isOwned', pg_has_role(r.relowner, 'USAGE'),
           'has', ARRAY(SELECT tgname FROM pg_trigger WHERE tgrelid = r.oid AND ${ours} AND tgenabled IN ('A', 'O'))) ORDER BY depth)
         FROM family JOIN pg_class r ON r.oid = id)
      FROM json_array_elements_text(${JSON.stringify(places.map((place) => pathOf(place, quote)))}) WITH ORDINALITY wanted(path, at)
      LEFT JOIN pg_class c ON c.oid = to_regclass(path) ORDER BY at`);
    return rows.map(([schema, kind, columns, triggers, family]) => {
      if (kind === null) return undefined;
      const relations = JSON.parse(String(family)) as Relation[];
      const own = new Map(JSON.parse(String(triggers ?? '[]')) as [string, string][]);
      return {
        isTable: kind === 'r' || kind === 'p',
        columns: JSON.parse(String(columns ?? '[]')) as string[],
        triggers: own,
        disabled:
          relations[0]!.has.length < own.size ||
          relations.some(({ has }) => !has.includes(triggerName(tables, 'rows'))),
        inbox: `${schema}.${quote(`${tables.prefix}inbox`)}`,
        relations,
      };
    });
  },

  definitions(tables, spec, state) {
    const body = bodyOf(tables, spec, state);
    return new Map(
      endingsOf(state.relations[0]!, true).map((ending) => [
        triggerName(tables, ending),
        `${EVENTS[ending].type} t ${body}`,
      ]),
    );
  },

  async groundwork(connection, tables) {
    const name = `${tables.prefix}capture_twins`;
    const [row] = await connection.rows(
      sql`SELECT ${qualifier(tables)}, (SELECT 1 FROM pg_trigger WHERE tgrelid = to_regclass(${tables.path('logs')}) AND tgname = ${name})`,
    );
    if (row![1] !== null) return [];
    const bare = "current_setting('audit_chain.bare', true)";
    const body = `BEGIN INSERT INTO ${row![0]}.${quote(`${tables.prefix}twins`)} VALUES (NEW.id, ${SESSION}, CAST(${bare} AS bigint)); RETURN NULL; END`;
    return [
      ...createFunction(tables.path('capture_twins'), body),
      `CREATE TRIGGER ${quote(name)} AFTER INSERT ON ${tables.path('logs')} FOR EACH ROW WHEN (${bare} <> '' AND NEW.kind = 'change') EXECUTE FUNCTION ${tables.path('capture_twins')}()`,
    ];
  },

  replace(tables, place, state, spec) {
    const path = tables.path(nameOf(tables, place).slice(tables.prefix.length));
    const drop = `DROP FUNCTION IF EXISTS ${path}() CASCADE`;
    if (!spec || !state) return [drop];
    const create = createFunction(path, bodyOf(tables, spec, state));
    const wanted = state.relations.flatMap((relation, at) =>
      endingsOf(relation, at === 0).map((ending) => ({
        ...relation,
        ending,
        name: triggerName(tables, ending),
      })),
    );
    const isOwn = (definition: string | null): boolean =>
      / t \s*DECLARE/.test(definition!) && definition!.includes(postgres.literal(place.source));
    // Replacing the function alone takes no lock on the table.
    if (
      !state.disabled &&
      [...state.triggers.values()].every(isOwn) &&
      wanted.every(({ has, name }) => has.includes(name)) &&
      [...state.triggers].every(([name, definition]) =>
        wanted.some((each) => each.name === name && definition!.startsWith(`${EVENTS[each.ending].type} `)),
      )
    )
      return create;
    return [
      drop,
      ...create,
      ...wanted.flatMap(({ path: table, ending, name, isOwned }) => [
        ...(state.triggers.size ? [`DROP TRIGGER IF EXISTS ${quote(name)} ON ${table}`] : []),
        `CREATE TRIGGER ${quote(name)} ${EVENTS[ending].when} ON ${table} FOR EACH ${EVENTS[ending].each} EXECUTE FUNCTION ${path}()`,
        // Or session_replication_role would turn it off.
        ...(isOwned ? [`ALTER TABLE ${table} ENABLE ALWAYS TRIGGER ${quote(name)}`] : []),
      ]),
    ];
  },

  async rights(connection, tables, places) {
    const [[user, schema]] = (await connection.rows(
      sql`SELECT quote_ident(current_user), ${qualifier(tables)}`,
    )) as [[string, string]];
    const paths = [tables.path('logs'), ...places.map((place) => pathOf(place, quote))];
    return {
      user,
      install: [
        `GRANT USAGE, CREATE ON SCHEMA ${schema} TO ${user}`,
        `GRANT SELECT, TRIGGER ON ${paths.join(', ')} TO ${user}`,
      ],
    };
  },

  script: plainScript,
  carrier: () => carrier,
};
