import { rollBack } from '../../../storage/database.js';
import { postgres } from '../../../storage/dialects/postgres/dialect.js';
import { join, raw, sql, type Sql } from '../../../storage/sql.js';
import type { SchemaDialect } from '../../plan/table-dialect.js';

/** The oid of pg_class. */
const RELATIONS = 1259;

const setPath = (path: Sql): Sql => sql`SELECT set_config('search_path', ${path}, true)`;

const unquote = (name: string): string =>
  name.startsWith('"') ? name.slice(1, -1).replaceAll('""', '"') : name.toLowerCase();

export const postgresSchemas: SchemaDialect = {
  // It reads the catalog's cache, which costs far less than planning a query on pg_class.
  of: (path) =>
    `(SELECT (pg_identify_object(${RELATIONS}, to_regclass(${postgres.literal(path)}), 0)).schema)`,
  unquote,
  isCommon: (schema) => schema === 'public' || schema.startsWith('pg_'),

  async searchPath(connection) {
    const rows = await connection.rows(raw('SELECT unnest(current_schemas(false))'));
    return rows.map(([name]) => String(name));
  },

  choosing: /(?:^|;)\s*set\s+(?:\w+\s+)?(?:search_path|schema)\b|\bset_config\s*\(\s*'search_path'/i,

  async chosen(connection) {
    // Unlike a SELECT, this does not fix the transaction's snapshot.
    const [row] = await connection.rows(raw('SHOW search_path'));
    const names = String(row![0]).match(/"(?:[^"]|"")*"|[^\s,]+/g) ?? [];
    return names.map(unquote).filter((name) => name !== '$user');
  },

  async namesakes(connection, names, logs) {
    const rows = await connection.rows(sql`
      SELECT n.nspname, c.relname, pg_relation_size(c.oid) > 0,
        (SELECT json_agg(attname) FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped),
        has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'INSERT, UPDATE, DELETE, TRIGGER'),
        EXISTS (SELECT FROM pg_class WHERE relnamespace = n.oid AND relname = ${logs})
      FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
      WHERE c.relname = ANY(CAST(ARRAY[${join(names)}] AS name[])) AND c.relkind IN ('r', 'p', 'v', 'f') AND c.relpersistence <> 't'
      ORDER BY 1, 2`);
    return rows.map(([schema, table, hasRows, columns, isWritable, hasTrail]) => ({
      schema: String(schema),
      table: String(table),
      columns: JSON.parse(String(columns ?? '[]')) as string[],
      hasRows: hasRows === 't',
      isWritable: isWritable === 't',
      hasTrail: hasTrail === 't',
    }));
  },

  async within(connection, schema, work) {
    const [row] = await connection.rows(raw('SHOW search_path'));
    const before = String(row![0]);
    const isOpen = await connection.inTransaction();
    if (!isOpen) await connection.run(postgres.beginOwn[0]!);
    try {
      await connection.run(setPath(sql`${[postgres.quote(schema), before].filter(Boolean).join(', ')}`));
      return await work();
    } finally {
      if (!isOpen) await rollBack(connection);
      else if (await connection.isUsable()) await connection.run(setPath(sql`${before}`));
    }
  },
};
