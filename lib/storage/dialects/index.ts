import type { DataSource } from 'typeorm';
import { AuditSetupError } from '../../entry/errors.js';
import type { Dialect } from '../dialect.js';
import { tablesFor, type TableOptions, type Tables } from '../layout.js';
import { WITHOUT_DRIVER } from '../schema.js';
import { mysql } from './mysql/dialect.js';
import { postgres } from './postgres/dialect.js';
import { sqlite } from './sqlite/dialect.js';

const DIALECTS: Record<string, Dialect> = { postgres, mysql, mariadb: mysql, 'better-sqlite3': sqlite };

/** How to speak to a data source's database, and where its audit tables are. */
export function layoutOf(
  dataSource: DataSource,
  options: TableOptions,
): { dialect: Dialect; tables: Tables } {
  const { type, schema: ownSchema } = dataSource.options as { type: string; schema?: string };
  const dialect = DIALECTS[type];
  if (!dialect) {
    throw new AuditSetupError(
      `The "${type}" driver is not supported. Use one of: ${Object.keys(DIALECTS).join(', ')}. ${WITHOUT_DRIVER}`,
    );
  }
  const schema = dialect.schema(options.schema, ownSchema);
  return { dialect, tables: tablesFor({ ...options, schema }, (name) => dialect.quote(name)) };
}
