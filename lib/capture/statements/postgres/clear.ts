import { raw } from '../../../storage/sql.js';
import type { Catalog } from '../../plan/catalog.js';
import { blindSpot, readable, warnOnce } from '../../plan/table-access.js';
import type { TablePlan } from '../../plan/table-plan.js';
import { batchesOf, concatenated, type Clearing, type Workbench, type Written } from '../statement.js';

export function clear(clearing: Clearing): Promise<unknown> {
  const { table, cascade, catalog } = clearing;
  const tables = (cascade ? referringTables(catalog, table) : [table]).filter(({ isRecorded }) => isRecorded);
  if (!tables.length) return clearing.truncate();
  return clearing.capture([`TRUNCATE TABLE ${table.path}${cascade ? ' CASCADE' : ''}`, []], (bench) =>
    truncate(tables, bench),
  );
}

/** The tables that `TRUNCATE ... CASCADE` empties: all that refer to this one, whatever their rules. */
function referringTables(catalog: Catalog, table: TablePlan): TablePlan[] {
  const found = new Set([table]);
  for (const parent of found) {
    for (const child of catalog.tables.values()) {
      const keys = child.entities.flatMap(({ rules }) => rules.metadata.foreignKeys);
      if (keys.some((key) => key.referencedEntityMetadata.tablePath === parent.metadata.tablePath))
        found.add(child);
    }
  }
  return [...found];
}

/** PostgreSQL's TRUNCATE is transactional, so the rows are read under the lock that it will take. */
async function truncate(tables: readonly TablePlan[], bench: Workbench): Promise<Written> {
  const changes = [];
  for (const declared of tables) {
    await bench.connection.run(raw(`LOCK TABLE ${declared.path} IN ACCESS EXCLUSIVE MODE`));
    const table = await readable(bench.connection, declared, { fresh: true });
    const refusal = blindSpot(table);
    if (refusal) {
      bench.giveUp(refusal);
      continue;
    }
    if (table.access?.hidesRows) {
      warnOnce(
        table,
        `Row-level security applies to ${table.path}. A row that it hides gets no entry when clear() removes it.`,
      );
    }
    const rows = bench.spill();
    await bench.connection.each(`SELECT ${table.selectList} FROM ${table.path}`, [], (row) =>
      rows.push([row, null]),
    );
    changes.push(batchesOf(table, rows));
  }
  return { result: await bench.send(), changes: concatenated(...changes) };
}
