import { WHITE_SPACE, directed, jsonPath, type SqlFunctions, type TextDialect } from '../../sql-functions.js';
import { raw, sql } from '../../sql.js';
import type { TextPattern } from '../../text-pattern.js';

function asGlob({ places, atStart, atEnd }: TextPattern): string {
  const body = places.map((chars) =>
    chars.length > 1 || '*?['.includes(chars[0]!) ? `[${chars.join('')}]` : chars[0],
  );
  return `${atStart ? '' : '*'}${body.join('')}${atEnd ? '' : '*'}`;
}

export function searchFunctions(dialect: TextDialect): SqlFunctions {
  return {
    dialect,
    day: (column) => raw(`substr(${column}, 1, 10)`),
    sortsNeedlessly: true,
    text: (value) => sql`${value}`,
    exact: (text) => text,
    length: (text) => sql`length(${text})`,
    position: (text, part) => sql`instr(${text}, ${part})`,
    trim: (text) => sql`trim(${text}, ${raw(dialect.literal(WHITE_SPACE))})`,
    concat: (left, right) => sql`(${left} || ${right})`,
    matches: (text, pattern) => sql`${text} GLOB ${asGlob(pattern)}`,
    double: (text) => sql`CAST(${text} AS REAL)`,
    readNumber: (value) => value,
    jsonMember: (json, keys) =>
      sql`CASE WHEN json_valid(${json}) THEN ${json} -> ${raw(dialect.literal(jsonPath(keys)))} END`,
    unquote: (json) => sql`(${json} ->> '$')`,
    isDecimal: (json) => sql`(
      SELECT (n GLOB '[0-9]*' OR n GLOB '-[0-9]*') AND n GLOB '*[0-9]'
        AND n NOT GLOB '?*[^0-9.]*' AND n NOT GLOB '*.*.*'
      FROM (SELECT trim(${json}, '"') AS n))`,
    nullsLowest: directed,
  };
}
