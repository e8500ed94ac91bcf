import { TriggerInstaller } from '../../capture/triggers/installer.js';
import { AuditDoctor } from '../../monitoring/doctor/audit-doctor.js';
import { checkSchema } from '../../storage/schema.js';
import type { AuditOptions } from '../../wiring/audit-options.js';
import { auditOptionsFromEnv } from '../../wiring/environment/options-from-env.js';
import { Trail } from '../../wiring/trail.js';
import { moduleOptions, type OptionsFlags } from '../database/module-options.js';
import { withDatabase } from '../database/open-trail.js';
import { EXIT, type ExitCode } from '../io/exit.js';
import { report, tell } from '../io/output.js';
import { readChainKeys } from '../io/secrets.js';

export async function run(flags: OptionsFlags): Promise<ExitCode> {
  const { chain: fromEnv } = auditOptionsFromEnv();
  const keys = flags.keysFile === undefined ? undefined : await readChainKeys(flags.keysFile);
  return withDatabase(flags, false, async (bare, name) => {
    const given = await moduleOptions(flags);
    const options: AuditOptions = {
      ...given,
      tablePrefix: bare.options.tablePrefix ?? given?.tablePrefix,
      schema: bare.options.schema ?? given?.schema,
      chain: { ...fromEnv, ...given?.chain, ...(keys && { keys }) },
    };
    const trail = new Trail(bare.dataSource, options);
    const { database } = trail;
    await checkSchema(database);
    const hasEntities = bare.dataSource.entityMetadatas.length > 0;
    if (!hasEntities)
      tell('With a URL, columns and baselines are not checked. Give --data-source for those.');
    else if (!given) tell("Only the decorators count. Give the module's options with --options.");

    // Where the entities are not known, the triggers are compared with what was installed.
    const { triggers } = trail.triggers.installer;
    const installer = new TriggerInstaller(triggers, database.dialect, database.tables, () =>
      hasEntities ? trail.catalog : undefined,
    );
    const hasTriggers = await database.read(
      async (connection) =>
        (await installer.isPrepared(connection)) &&
        (await installer.survey(connection)).some(({ registered }) => registered),
    );
    const findings = await new AuditDoctor({
      ...trail,
      catalog: trail.catalog,
      triggers: { installer },
      options: { ...options, capture: options.capture ?? (hasTriggers ? 'database' : 'orm') },
    }).check();

    const lines = findings.map(({ severity, code, message }) => `${severity} ${code}: ${message}`);
    await report(flags.json, { findings }, lines.length ? lines : [`Nothing to mend in ${name}.`]);
    if (findings.some(({ code }) => code === 'check_failed')) return EXIT.failed;
    return findings.some(({ severity }) => severity !== 'info') ? EXIT.findings : EXIT.ok;
  });
}
