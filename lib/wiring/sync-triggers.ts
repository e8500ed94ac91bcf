import type { QueryRunner } from 'typeorm';
import type { Survey, TriggerInstaller } from '../capture/triggers/installer.js';
import type { AuditRequest } from '../context/actor.js';
import { dataSourceOf, type Database } from '../storage/database.js';
import type { Connection } from '../storage/dialect.js';
import { createSchema } from '../storage/schema.js';
import { checkOptions, type AuditOptions } from './audit-options.js';
import { Trail } from './trail.js';

/**
 * Installs the triggers of `capture: 'database'`, or brings them in line with the entities. Call it at the end of
 * each migration that changes an audited table. It does nothing where all is in place.
 *
 * @param options The module's options. Those about the audit tables and about what is audited count.
 */
export async function syncAuditTriggers<Request = AuditRequest>(
  queryRunner: QueryRunner,
  options: AuditOptions<Request> = {},
): Promise<void> {
  checkOptions(options);
  const { database, triggers } = new Trail(dataSourceOf(queryRunner), options);
  const connection = database.dialect.connection(await queryRunner.connect());
  const install = (): Promise<unknown> => installTriggers(database, triggers.installer, connection);
  await ((await connection.inTransaction()) ? install() : database.transaction(connection, install));
}

/** The connection must be in a transaction. Returns the tables whose triggers it has changed. */
export async function installTriggers(
  { dialect, tables }: Database,
  installer: TriggerInstaller,
  connection: Connection,
): Promise<string[]> {
  if (!(await dialect.hasTable(connection, tables, 'logs'))) await createSchema(connection, dialect, tables);
  let changed: Survey[] = [];
  await dialect.whileMigrating(connection, async () => {
    await installer.run(connection, await installer.groundwork(connection), []);
    changed = (await installer.survey(connection)).filter((survey) => installer.repair(survey).length);
    await installer.run(
      connection,
      changed.flatMap((survey) => installer.repair(survey)),
      changed.map(({ place }) => place),
    );
  });
  return changed.map(({ place }) => place.source);
}
