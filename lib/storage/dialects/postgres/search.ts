import { DECIMAL, WHITE_SPACE, type SqlFunctions, type TextDialect } from '../../sql-functions.js';
import { join, raw, sql, type Sql } from '../../sql.js';
import { asRegex } from '../../text-pattern.js';

export function searchFunctions(dialect: TextDialect): SqlFunctions {
  const constant = (text: string): Sql => raw(dialect.literal(text));
  return {
    dialect,
    day: (column) => raw(`CAST(${column} AT TIME ZONE 'UTC' AS date)`),
    sortsNeedlessly: false,
    text: (value) => sql`CAST(${value} AS text)`,
    exact: (text) => sql`(${text}) COLLATE "C"`,
    length: (text) => sql`length(${text})`,
    position: (text, part) => sql`strpos(${text}, ${part})`,
    trim: (text) => sql`btrim(${text}, ${WHITE_SPACE})`,
    concat: (left, right) => sql`(${left} || ${right})`,
    matches: (text, pattern) =>
      sql`${text} ~ ${asRegex(pattern, (hex) => `\\U${hex.padStart(8, '0')}`, '\\Z')}`,
    double: (text) => sql`CAST(${text} AS float8)`,
    readNumber: (value) => value,
    jsonMember(json, keys) {
      // In a path, a key of digits would also find an item of an array.
      const steps = keys.some((key) => /^\s*[+-]?\d/.test(key))
        ? join(
            keys.map((key) => sql`-> ${constant(key)}`),
            ' ',
          )
        : sql`#> ${constant(`{"${keys.join('","')}"}`)}`;
      return sql`CAST(CAST(${json} AS json) ${steps} AS text)`;
    },
    unquote: (json) => sql`(CAST(${json} AS json) #>> '{}')`,
    isDecimal: (json) => sql`${json} ~ ${constant(DECIMAL)}`,
    nullsLowest: (key, descending) => sql`${key} ${raw(descending ? 'DESC NULLS LAST' : 'ASC NULLS FIRST')}`,
  };
}
