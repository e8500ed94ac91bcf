import type { MigrationInterface, QueryRunner } from 'typeorm';
import { dataSourceOf } from '../database.js';
import type { TableOptions } from '../layout.js';
import { createParentTable } from '../tables/parent-table.js';
import { layoutOf } from './index.js';

/** The migration that creates the index of children. `place` tells those of several trails apart. */
export function parentsMigration(options: TableOptions, place: string): new () => MigrationInterface {
  return class CreateAuditParents implements MigrationInterface {
    name = `CreateAuditParents${place}1000000000004`;

    async up(runner: QueryRunner): Promise<void> {
      const { dialect, tables } = layoutOf(dataSourceOf(runner), options);
      await createParentTable(dialect.connection(await runner.connect()), dialect, tables);
    }

    async down(runner: QueryRunner): Promise<void> {
      await runner.query(`DROP TABLE ${layoutOf(dataSourceOf(runner), options).tables.path('parents')}`);
    }
  };
}
