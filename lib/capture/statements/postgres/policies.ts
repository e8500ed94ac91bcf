import type { TablePlan } from '../../plan/table-plan.js';
import { wordsOf } from '../sql-outline.js';

/**
 * Whether this part of a write surely reads a column of its table. If none does, the write is not
 * held to the SELECT policies, and reading its rows would hold it to them.
 */
export function namesColumn({ metadata, columns, key }: TablePlan, sql: string): boolean {
  if (sql.startsWith(` WHERE ${columns[key[0]!]!.name} `) || sql.trim() === '*') return true;
  const words = wordsOf(sql);
  const subqueryAt = words.indexOf('select');
  const own = new Set(subqueryAt < 0 ? words : words.slice(0, subqueryAt));
  return metadata.columns.some(({ databaseName }) => own.has(databaseName.toLowerCase()));
}
