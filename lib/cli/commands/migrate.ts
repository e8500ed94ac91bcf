import { checkSchema, migrate } from '../../storage/schema.js';
import { ParentTable, createParentTable } from '../../storage/tables/parent-table.js';
import { TreeTables } from '../../storage/tables/tree-tables.js';
import { withDatabase } from '../database/open-trail.js';
import { EXIT, type ExitCode } from '../io/exit.js';
import type { CommonFlags } from '../io/flags.js';
import { report } from '../io/output.js';

export function run(flags: CommonFlags & { proofs?: boolean; parents?: boolean }): Promise<ExitCode> {
  return withDatabase(flags, true, async ({ database }, name) => {
    let created = await checkSchema(database).then(
      () => false,
      () => true,
    );
    await migrate(database);
    await checkSchema(database);
    const tree = new TreeTables(database);
    if (flags.proofs && !(await tree.exist())) {
      await tree.create();
      created = true;
    }
    if (
      flags.parents &&
      !(await database.read((connection) => new ParentTable(database).exists(connection)))
    ) {
      await database.write((connection) => createParentTable(connection, database.dialect, database.tables));
      created = true;
    }
    await report(flags.json, { created }, [
      created ? `Created the audit tables in ${name}.` : `The audit tables in ${name} are up to date.`,
    ]);
    return EXIT.ok;
  });
}
