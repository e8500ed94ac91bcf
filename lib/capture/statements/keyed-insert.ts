import { comparedInsert } from './compared-insert.js';
import { GivenValues } from './given-values.js';
import {
  affectedRows,
  type InsertStatement,
  type QueryResult,
  type Workbench,
  type Written,
} from './statement.js';

/** Conditions on the keys that the database has picked for the rows of an INSERT; undefined if it cannot tell. */
export type CountedKeys = ((given: GivenValues, result: QueryResult) => string[]) | undefined;

/** An INSERT that overwrites nothing, where there is no RETURNING: its rows are read by their keys, if those are known. */
export async function keyedInsert(
  statement: InsertStatement,
  bench: Workbench,
  counted: CountedKeys,
): Promise<Written> {
  if (statement.rowCount === undefined || statement.table.access?.isDiverted)
    return comparedInsert(statement, bench);
  const given = new GivenValues(statement, bench.strategy);
  if (given.allCounted && counted) {
    const result = await bench.send();
    return { result, changes: [], inserted: counted(given, result) };
  }
  const keys = isAllOrNothing(statement) ? given.exactKeys() : undefined;
  if (!keys) return comparedInsert(statement, bench);
  const result = await bench.send();
  return { result, changes: [], inserted: affectedRows(result) ? keys : [] };
}

export function isAllOrNothing({ onConflict, rowCount }: InsertStatement): boolean {
  return onConflict === 'fail' || rowCount === 1;
}
