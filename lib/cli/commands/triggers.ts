import { GAP_STATES, TriggerInstaller, type TriggerState } from '../../capture/triggers/installer.js';
import { checkSchema } from '../../storage/schema.js';
import { InboxTable } from '../../storage/tables/inbox-table.js';
import { CAPTURES } from '../../wiring/databases.js';
import { installTriggers } from '../../wiring/sync-triggers.js';
import { Trail } from '../../wiring/trail.js';
import { moduleOptions, type OptionsFlags } from '../database/module-options.js';
import { withDatabase } from '../database/open-trail.js';
import { confirm } from '../io/confirm.js';
import { CliError, EXIT, type ExitCode } from '../io/exit.js';
import { report, tell, write } from '../io/output.js';

interface Flags extends OptionsFlags {
  yes?: boolean;
}

const MEANINGS: Record<TriggerState, string> = {
  installed: 'installed',
  missing: 'MISSING',
  disabled: 'DISABLED',
  altered: 'ALTERED',
  outdated: 'OUTDATED',
  absent: 'the table is not there',
  view: 'cannot have triggers',
  unwanted: 'has triggers, and is not audited',
};

export async function run(flags: Flags, action: 'install' | 'status' | 'remove' | 'sql'): Promise<ExitCode> {
  return withDatabase(flags, false, async (bare, name) => {
    const options = await moduleOptions(flags);
    const trail = new Trail(bare.dataSource, {
      ...options,
      tablePrefix: bare.options.tablePrefix ?? options?.tablePrefix,
      schema: bare.options.schema ?? options?.schema,
    });
    const { database } = trail;
    const { dialect, tables } = database;
    const isPrepared = await database.read((connection) => trail.triggers.installer.isPrepared(connection));
    const hasEntities = bare.dataSource.entityMetadatas.length > 0;
    if (!hasEntities && !isPrepared && action !== 'remove') {
      throw new CliError(
        `${name} has no audit triggers, and a URL does not say which tables are audited. Give --data-source.`,
      );
    }
    // Going by the decorators alone would take the triggers off tables that the module's options audit, and unmask columns.
    if (hasEntities && !options && action !== 'remove') {
      tell(
        'No module options are given, so only the decorators count. If auditAll, entities, excludeEntities, excludeFields or redact is set, give --options.',
      );
    }
    const installer = new TriggerInstaller(CAPTURES[dialect.name].triggers, dialect, tables, () =>
      hasEntities ? trail.catalog : undefined,
    );
    const surveys = await database.read((connection) => installer.survey(connection, isPrepared));
    const unwanted = surveys.find(({ state }) => state === 'unwanted');
    if (unwanted && !options && (action === 'install' || action === 'sql')) {
      throw new CliError(
        `Table ${JSON.stringify(unwanted.place.source)} has triggers and no @Audited(), so this would take them off. Give the module's options with --options.`,
      );
    }

    if (action === 'status') {
      const states = surveys.map(({ place, state }) => ({ table: place.source, state }));
      const valid = !states.some(({ state }) => GAP_STATES.includes(state));
      await report(
        flags.json,
        { valid, tables: states },
        states.length
          ? states.map(({ table, state }) => `${table}: ${MEANINGS[state]}`)
          : [`${name} has no audit triggers.`],
      );
      return valid ? EXIT.ok : EXIT.findings;
    }
    if (action === 'sql') {
      await checkSchema(database);
      const groundwork = await database.read((connection) => installer.groundwork(connection));
      const grants = new InboxTable(dialect, tables)
        .rights()
        .map(({ grant }) => `-- GRANT ${grant} TO <the application's user>;\n`);
      await write(
        installer.triggers.script([...groundwork, ...surveys.flatMap((survey) => installer.repair(survey))]) +
          (dialect.isShared ? '' : grants.join('')),
      );
      return EXIT.ok;
    }
    if (action === 'install') {
      const changed = await database.write((connection) => installTriggers(database, installer, connection));
      await report(flags.json, { changed }, [
        changed.length
          ? `Installed the audit triggers of ${changed.join(', ')} in ${name}.`
          : `The audit triggers in ${name} are up to date.`,
      ]);
      return EXIT.ok;
    }
    const going = isPrepared ? surveys.filter((survey) => installer.removal(survey).length) : [];
    const removed = going.map(({ place }) => place.source);
    if (going.length) {
      if (!flags.yes)
        await confirm(`take the audit triggers off ${removed.join(', ')} in ${name}, on the record`);
      await database.write((connection) =>
        installer.run(
          connection,
          going.flatMap((survey) => installer.removal(survey)),
          going.map(({ place }) => place),
        ),
      );
    }
    await report(flags.json, { removed }, [
      removed.length
        ? `Removed the audit triggers of ${removed.join(', ')}. What waits in the inbox is drained when the application runs.`
        : `${name} has no audit triggers.`,
    ]);
    return EXIT.ok;
  });
}
