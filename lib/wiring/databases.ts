import { mysqlCapture } from '../capture/statements/mysql/strategy.js';
import { postgresCapture } from '../capture/statements/postgres/strategy.js';
import { sqliteCapture } from '../capture/statements/sqlite/strategy.js';
import type { CaptureStrategy } from '../capture/statements/statement.js';
import { mysqlTriggers } from '../capture/triggers/mysql/triggers.js';
import { postgresTriggers } from '../capture/triggers/postgres/triggers.js';
import { sqliteTriggers } from '../capture/triggers/sqlite/triggers.js';
import type { TriggerDialect } from '../capture/triggers/trigger-dialect.js';
import type { Dialect } from '../storage/dialect.js';

/** How changes are captured on each database: in the application, and by triggers. */
export const CAPTURES: Record<Dialect['name'], { statements: CaptureStrategy; triggers: TriggerDialect }> = {
  postgres: { statements: postgresCapture, triggers: postgresTriggers },
  mysql: { statements: mysqlCapture, triggers: mysqlTriggers },
  sqlite: { statements: sqliteCapture, triggers: sqliteTriggers },
};
