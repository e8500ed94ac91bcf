import { raw, sql, type Sql } from './sql.js';
import type { TextPattern } from './text-pattern.js';

/** How a database writes texts and times. */
export interface TextDialect {
  /** A string literal with no `:`, `?` or `$` in it, which parameter substitution could mistake. */
  literal(text: string): string;
  /** A time column as `YYYY-MM-DDTHH:mm:ss.sssZ`. */
  readTime(column: string): string;
  /** An ISO 8601 UTC instant as a value for a time column. */
  time(iso: string): string;
}

/** What searching needs of SQL, with one meaning on every database. */
export interface SqlFunctions {
  readonly dialect: TextDialect;
  /** The UTC day of a time column, to group by. */
  day(column: string): Sql;
  /** The planner may take an index that is not in the wanted order, and sort all that it finds. */
  readonly sortsNeedlessly: boolean;
  /** A text from the user, as a parameter. */
  text(value: string): Sql;
  /** A text in the form that compares and sorts by code point, trailing spaces included. */
  exact(text: Sql): Sql;
  length(text: Sql): Sql;
  /** Counted from 1; 0 if the part is not there. */
  position(text: Sql, part: Sql): Sql;
  /** Without any of `WHITE_SPACE` at either end. */
  trim(text: Sql): Sql;
  concat(left: Sql, right: Sql): Sql;
  matches(text: Sql, pattern: TextPattern): Sql;
  /** The text of a number as a double. */
  double(text: Sql): Sql;
  /** A number in a form that the driver hands over unrounded. */
  readNumber(value: Sql): Sql;
  /** The JSON text of the member at a path, or null. The keys need no escaping. */
  jsonMember(json: Sql, keys: readonly string[]): Sql;
  /** The content of a JSON string. */
  unquote(json: Sql): Sql;
  /** Whether JSON text is a number with no exponent, in quotes or not. */
  isDecimal(json: Sql): Sql;
  /** A key of ORDER BY that puts nulls before every value. */
  nullsLowest(key: Sql, descending: boolean): Sql;
}

export const DECIMAL = '^"?-?[0-9]+([.][0-9]+)?"?$';

/** What Unicode calls white space. */
export const WHITE_SPACE =
  '\t\n\v\f\r \u0085\u00a0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u2028\u2029\u202f\u205f\u3000';

export const jsonPath = (keys: readonly string[]): string => `$${keys.map((key) => `."${key}"`).join('')}`;
export const directed = (key: Sql, descending: boolean): Sql =>
  sql`${key} ${raw(descending ? 'DESC' : 'ASC')}`;
