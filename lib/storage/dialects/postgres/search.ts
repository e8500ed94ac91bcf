import { DECIMAL, type SqlFunctions, type TextDialect } from '../../sql-functions.js';
import { raw, sql, type Sql } from '../../sql.js';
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
    concat: (left, right) => sql`(${left} || ${right})`,
    matches: (text, pattern) =>
      sql`${text} ~ ${asRegex(pattern, (hex) => `\\U${hex.padStart(8, '0')}`, '\\Z')}`,
    double: (text) => sql`CAST(${text} AS float8)`,
    readNumber: (value) => value,
    jsonMember: (json, keys) =>
      sql`CAST(CAST(${json} AS json) #> ${constant(`{"${keys.join('","')}"}`)} AS text)`,
    unquote: (json) => sql`(CAST(${json} AS json) #>> '{}')`,
    isDecimal: (json) => sql`${json} ~ ${constant(DECIMAL)}`,
    nullsLowest: (key, descending) => sql`${key} ${raw(descending ? 'DESC NULLS LAST' : 'ASC NULLS FIRST')}`,
  };
}
