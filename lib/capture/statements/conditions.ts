import { outline } from './sql-outline.js';
import type { FilteredStatement } from './statement.js';

// What can be told from the text of a condition. Where the text is unclear, the answer is the careful one.

const TERM = /(?:"[^"]+"|`[^`]+`) (?:= :\w+|IN \(:\w+\)|IS NULL)/.source;
const EQUALITIES = new RegExp(`^ WHERE [( ]*${TERM}[ )]*?(?: AND [( ]*${TERM}[ )]*?)*$`);

/** Whether the condition names one row by its key, as those of `save()` and `update(id)` do. */
export function isByKey({ table, where }: Pick<FilteredStatement, 'table' | 'where'>): boolean {
  const isGiven = (name: string): boolean => where.includes(`${name} = :`) || where.includes(`${name} IN (:`);
  return EQUALITIES.test(where) && table.key.every((at) => isGiven(table.columns[at]!.name));
}

const CALL = /[\w$`"]+(?=\s*\()/g;
const FIXED =
  /^(where|and|or|not|in|any|all|between|like|by|lower|upper|trim|length|coalesce|ifnull|nullif|concat|substr(ing)?|cast|abs|round|mod|jsonb?_\w+)$/i;
const TIMELY =
  /^(now|curdate|date|datetime|strftime|unixepoch|utc_timestamp|date_(add|sub|trunc)|datediff)$/i;

/**
 * What decides whether a statement meets a row: the `row` alone, also the `time`, `chance`, or maybe
 * `more`, such as other rows and functions of the application.
 */
export function dependsOn({ cte, where, order }: FilteredStatement): 'row' | 'time' | 'chance' | 'more' {
  const text = cte + where + order;
  if (/\b(rand|random|randomblob|uuid|gen_random_uuid)\s*\(/i.test(text)) return 'chance';
  const calls = (text.match(CALL) ?? []).filter((name) => !FIXED.test(name));
  if (/\b(select|table|limit)\b|:=/i.test(text) || !calls.every((name) => TIMELY.test(name))) return 'more';
  return calls.length || /\b(current_|localtime)/i.test(text) ? 'time' : 'row';
}

/** TypeORM's delete has no `limit()`, so applications end the condition with their ORDER BY and LIMIT. */
export function withOrderApart(statement: FilteredStatement): FilteredStatement {
  const { where, order, returning } = statement;
  if (!/\b(order|limit)\s/i.test(where)) return statement;
  const shape = outline(where.replace(/`[^`]*`/g, (name) => '_'.repeat(name.length)));
  const at = shape.search(/(?<=[\s)])(order\s+by|limit)\s[^']*$/i);
  if (at < 0) return statement;
  const own = ` ${where.slice(at)}\n`;
  return { ...statement, where: where.slice(0, at), order: own + order, ending: own + returning + order };
}

/** The condition without its keyword, safe to combine with another. */
export function conditionOf({ where }: Pick<FilteredStatement, 'where'>): string {
  return where ? `(${where.replace(/^\s*WHERE\b/i, '')}\n)` : '1 = 1';
}
