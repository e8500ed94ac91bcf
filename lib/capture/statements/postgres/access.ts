import type { Connection } from '../../../storage/dialect.js';
import { join, sql } from '../../../storage/sql.js';
import type { NamedTable, TableAccess } from '../../plan/table-dialect.js';

export async function access(
  connection: Connection,
  tables: readonly NamedTable[],
): Promise<(TableAccess | undefined)[]> {
  // An index does not cover the tables that inherit from its own.
  // 4 is the bit for UPDATE. A view that takes one only through a trigger may refuse FOR UPDATE.
  const rows = await connection.rows(sql`
    SELECT c.relkind = 'v',
      EXISTS (SELECT FROM pg_rewrite r WHERE ev_class = c.oid AND is_instead AND ev_type <> '1' AND pg_get_ruledef(r.oid) !~ 'RETURNING'),
      has_any_column_privilege(c.oid, 'UPDATE') AND (c.relkind <> 'v' OR pg_relation_is_updatable(c.oid, false) & 4 > 0
        AND NOT EXISTS (SELECT FROM pg_rewrite WHERE ev_class = c.oid AND ev_type <> '1')),
      row_security_active(c.oid), c.relrowsecurity,
      EXISTS (SELECT FROM aclexplode(c.relacl) GROUP BY grantee HAVING NOT bool_or(privilege_type = 'SELECT'))
        OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attacl IS NOT NULL),
      (SELECT json_object_agg(attname, format_type(atttypid, atttypmod)) FROM pg_attribute
        WHERE attrelid = c.oid AND NOT attisdropped AND has_column_privilege(c.oid, attnum, 'SELECT')),
      (SELECT json_agg(ARRAY(SELECT attname FROM generate_series(0, indnkeyatts - 1) part
          LEFT JOIN pg_attribute ON attrelid = c.oid AND attnum = indkey[part]))
        FROM pg_index WHERE indrelid = c.oid AND indisunique AND NOT (c.relkind = 'r' AND c.relhassubclass)),
      c.oid
    FROM unnest(CAST(ARRAY[${join(tables.map(({ path }) => path))}] AS text[])) WITH ORDINALITY asked (path, place)
    LEFT JOIN pg_class c ON c.oid = to_regclass(path) ORDER BY place`);
  return rows.map(
    ([isView, hasRules, mayLock, hidesRows, hasPolicies, isUneven, columns, uniqueKeys, oid]) => {
      if (oid === null) return undefined;
      const types = new Map(Object.entries(JSON.parse(String(columns ?? '{}')) as Record<string, string>));
      return {
        typeOf: ({ metadata }) => types.get(metadata.databaseName),
        uniqueKeys: JSON.parse(String(uniqueKeys ?? '[]')) as (string | null)[][],
        isView: isView === 't',
        isDiverted: hasRules === 't',
        locks: mayLock === 't' ? 'any' : 'none',
        hidesRows: hidesRows === 't',
        hasPolicies: hasPolicies === 't',
        // SET ROLE may bring in any of those who have rights to the table.
        isSteady: isUneven !== 't',
      };
    },
  );
}
