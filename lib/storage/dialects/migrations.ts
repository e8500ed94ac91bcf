import type { MigrationInterface, QueryRunner } from 'typeorm';
import { enforce, flag, must, shape, text, type Check } from '../../entry/checks.js';
import { AuditSetupError } from '../../entry/errors.js';
import { dataSourceOf } from '../database.js';
import { TABLE_NAMES, type TableOptions } from '../layout.js';
import { createSchema } from '../schema.js';
import { layoutOf } from './index.js';
import { parentsMigration } from './parents-migration.js';
import { treeMigration } from './tree-migration.js';

export const TABLE_CHECKS: Record<keyof TableOptions, Check> = {
  // With the longest index name, 40 characters stay within PostgreSQL's 63.
  tablePrefix: must(
    'up to 40 letters, digits and underscores',
    (value) => typeof value === 'string' && /^\w{0,40}$/.test(value),
  ),
  schema: text,
};

/** What `auditMigrations()` takes. */
export interface MigrationOptions extends TableOptions {
  /** Adds the tables of the Merkle tree, which receipts and reports need. */
  proofs?: boolean;
  /** Adds the index of children, which `@Audited({ parents })` needs. */
  parents?: boolean;
}

/**
 * The TypeORM migrations that create the audit tables. Give it the module's `tablePrefix` and `schema`.
 *
 * On PostgreSQL there is also a function, `audit_record`, which inserts one entry with the caller's own
 * rights. The server keeps its plan, which makes small writes faster. If it is missing at start-up, or the
 * user may not execute it, the module sends a plain `INSERT`.
 */
export function auditMigrations(options: MigrationOptions = {}): (new () => MigrationInterface)[] {
  enforce(
    shape({ ...TABLE_CHECKS, proofs: flag, parents: flag }),
    options,
    'auditMigrations(options)',
    AuditSetupError,
  );
  const place = [options.schema, options.tablePrefix === 'audit_' ? '' : options.tablePrefix]
    .filter(Boolean)
    .map((part) => `_${part}_`)
    .join('');

  class CreateAuditTables implements MigrationInterface {
    // TypeORM orders migrations by the last 13 digits of their names. These sort before any of the application's.
    name = `CreateAuditTables${place}1000000000001`;

    async up(runner: QueryRunner): Promise<void> {
      const { dialect, tables } = layoutOf(dataSourceOf(runner), options);
      await createSchema(dialect.connection(await runner.connect()), dialect, tables);
    }

    async down(runner: QueryRunner): Promise<void> {
      const { dialect, tables } = layoutOf(dataSourceOf(runner), options);
      const entries = (await runner.query(`SELECT 1 FROM ${tables.path('logs')} LIMIT 1`)) as unknown[];
      if (entries.length) {
        throw new AuditSetupError(
          `Table "${tables.prefix}logs" holds entries, and reverting would destroy them. Export them and drop the tables by hand if you mean to.`,
        );
      }
      if (dialect.routine) await runner.query(dialect.routine.drop(tables));
      for (const name of TABLE_NAMES) await runner.query(`DROP TABLE ${tables.path(name)}`);
    }
  }

  return [
    CreateAuditTables,
    ...(options.proofs ? [treeMigration(options, place)] : []),
    ...(options.parents ? [parentsMigration(options, place)] : []),
  ];
}
