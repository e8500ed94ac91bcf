import {
  DECIMAL,
  WHITE_SPACE,
  directed,
  jsonPath,
  type SqlFunctions,
  type TextDialect,
} from '../../sql-functions.js';
import { raw, sql, type Sql } from '../../sql.js';
import { asRegex } from '../../text-pattern.js';

const SPACE = `[${WHITE_SPACE}]`;
/** The look behind keeps a long run of spaces from being tried at each of its places. */
const PADDING = `\\A${SPACE}++|(?<!${SPACE})${SPACE}++\\z`;

export function searchFunctions(dialect: TextDialect): SqlFunctions {
  const constant = (text: string): Sql => raw(dialect.literal(text));
  const unicode = (text: Sql | string): Sql => sql`(CONVERT(${text} USING utf8mb4) COLLATE utf8mb4_bin)`;
  return {
    dialect,
    day: (column) => raw(`DATE(${column})`),
    sortsNeedlessly: true,
    text: unicode,
    exact: (text) => sql`CAST(${text} AS BINARY)`,
    length: (text) => sql`CHAR_LENGTH(${text})`,
    position: (text, part) => sql`INSTR(${text}, ${part})`,
    trim: (text) => sql`REGEXP_REPLACE(${text}, ${unicode(PADDING)}, '')`,
    concat: (left, right) => sql`CONCAT(${left}, ${right})`,
    matches: (text, pattern) =>
      sql`${text} REGEXP ${unicode(asRegex(pattern, (hex) => `\\x{${hex}}`, '\\z'))}`,
    double: (text) => sql`(${text} + 0e0)`,
    readNumber: (value) => sql`CAST(${value} AS CHAR)`,
    jsonMember: (json, keys) =>
      unicode(sql`CASE WHEN JSON_VALID(${json}) THEN JSON_EXTRACT(${json}, ${constant(jsonPath(keys))}) END`),
    unquote: (json) => unicode(sql`JSON_UNQUOTE(${json})`),
    isDecimal: (json) => sql`${json} REGEXP ${constant(DECIMAL)}`,
    nullsLowest: directed,
  };
}
