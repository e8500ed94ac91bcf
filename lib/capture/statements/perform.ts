import { blindSpot, readable } from '../plan/table-access.js';
import { cascades } from './cascades.js';
import { affectedRows, type Statement, type Workbench, type Written } from './statement.js';
import { tentatively } from './tentatively.js';

/** Has the database's strategy run a statement, with what this connection can read of its tables. */
export async function perform(declared: Statement, bench: Workbench): Promise<Written> {
  const { strategy, connection } = bench;
  const table = await readable(connection, declared.table, {
    children: cascades(declared),
    fresh: strategy.needsFreshAccess?.(declared) ?? false,
  });
  const statement = table === declared.table ? declared : { ...declared, table };
  const refusal = blindSpot(table);
  if (refusal) {
    // If the database refuses the statement itself, or it meets no row, that is the answer.
    const idle = await tentatively(bench, async () => {
      const result = await bench.send();
      return affectedRows(result) || table.access?.isDiverted ? undefined : result;
    });
    if (!idle) bench.giveUp(refusal);
    return { result: idle ?? (await bench.send()), changes: [] };
  }
  return statement.kind === 'insert'
    ? strategy.insert(statement, bench)
    : strategy.updateOrDelete(statement, bench);
}
