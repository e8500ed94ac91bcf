import type { MigrationInterface, QueryRunner } from 'typeorm';
import { AuditSetupError } from '../../entry/errors.js';
import { dataSourceOf } from '../database.js';
import type { TableOptions } from '../layout.js';
import { TREE_DEFINITIONS, createTreeTables } from '../tables/tree-tables.js';
import { layoutOf } from './index.js';

/** The migration that creates the tables of the Merkle tree. `place` tells those of several trails apart. */
export function treeMigration(options: TableOptions, place: string): new () => MigrationInterface {
  return class CreateAuditTree implements MigrationInterface {
    name = `CreateAuditTree${place}1000000000003`;

    async up(runner: QueryRunner): Promise<void> {
      const { dialect, tables } = layoutOf(dataSourceOf(runner), options);
      await createTreeTables(dialect.connection(await runner.connect()), dialect, tables);
    }

    async down(runner: QueryRunner): Promise<void> {
      const { tables } = layoutOf(dataSourceOf(runner), options);
      const tiles = (await runner.query(`SELECT 1 FROM ${tables.path('tree')} LIMIT 1`)) as unknown[];
      if (tiles.length) {
        throw new AuditSetupError(
          `Table "${tables.prefix}tree" holds hashes that cannot be computed again once entries are pruned. Empty it by hand if you mean to lose them.`,
        );
      }
      for (const [name] of TREE_DEFINITIONS.toReversed())
        await runner.query(`DROP TABLE ${tables.path(name)}`);
    }
  };
}
