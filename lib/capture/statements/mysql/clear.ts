import type { Connection } from '../../../storage/dialect.js';
import { raw, sql } from '../../../storage/sql.js';
import { blindSpot, readable } from '../../plan/table-access.js';
import type { TablePlan } from '../../plan/table-plan.js';
import { deleteAll } from '../delete-all.js';
import { lockedWrite } from '../locked-write.js';
import type { Clearing, Workbench, Written } from '../statement.js';

export async function clear(clearing: Clearing): Promise<void> {
  const { table, cascade, session } = clearing;
  // TypeORM has the error for `cascade`.
  if (cascade || !table.isRecorded) return clearing.truncate();
  // As TRUNCATE does: commit what came before, and start the ids again afterwards.
  await session.runner.query('COMMIT');
  if (await session.read((connection) => refusesTruncate(connection, table))) return clearing.truncate();
  await clearing.capture([`TRUNCATE TABLE ${table.path}`, []], (bench) => deleteUnchecked(table, bench));
  if (table.metadata.generatedColumns.some((column) => column.generationStrategy === 'increment')) {
    await session.runner.query(`ALTER TABLE ${table.path} AUTO_INCREMENT = 1`);
  }
}

/** Whether MySQL would refuse to truncate the table because another refers to it. */
async function refusesTruncate(connection: Connection, { metadata }: TablePlan): Promise<boolean> {
  const referring = await connection.rows(sql`
    SELECT 1 FROM information_schema.REFERENTIAL_CONSTRAINTS
    WHERE @@foreign_key_checks AND REFERENCED_TABLE_NAME = ${metadata.tableName} AND TABLE_NAME <> REFERENCED_TABLE_NAME
      AND UNIQUE_CONSTRAINT_SCHEMA = COALESCE(${metadata.database ?? null}, DATABASE())`);
  return referring.length > 0;
}

/** MySQL's TRUNCATE commits by itself and so cannot be atomic with its entries. This DELETE stands in for it. */
async function deleteUnchecked(declared: TablePlan, bench: Workbench): Promise<Written> {
  const table = await readable(bench.connection, declared, { children: true });
  const refusal = blindSpot(table);
  if (refusal) bench.giveUp(refusal);
  await bench.connection.run(
    raw(
      'SET @audit_checks = @@foreign_key_checks, @audit_safe = @@sql_safe_updates, foreign_key_checks = 0, sql_safe_updates = 0',
    ),
  );
  try {
    const statement = deleteAll(table);
    if (refusal) return { result: await bench.send({ bound: statement.plain }), changes: [] };
    return await lockedWrite(statement, {
      ...bench,
      send: (change) => bench.send(change ?? { bound: statement.plain }),
    });
  } finally {
    await bench.connection.run(raw('SET foreign_key_checks = @audit_checks, sql_safe_updates = @audit_safe'));
  }
}
