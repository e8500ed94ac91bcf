import { checkSchema, migrate } from '../../storage/schema.js';
import { TreeTables } from '../../storage/tables/tree-tables.js';
import { withDatabase } from '../database/open-trail.js';
import { EXIT, type ExitCode } from '../io/exit.js';
import type { CommonFlags } from '../io/flags.js';
import { report } from '../io/output.js';

export function run(flags: CommonFlags & { proofs?: boolean }): Promise<ExitCode> {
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
    await report(flags.json, { created }, [
      created ? `Created the audit tables in ${name}.` : `The audit tables in ${name} are up to date.`,
    ]);
    return EXIT.ok;
  });
}
