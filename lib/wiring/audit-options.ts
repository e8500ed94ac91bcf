import { AUDITED_CHECKS } from '../capture/plan/audited-options.js';
import type { CaptureOptions } from '../capture/plan/entity-rules.js';
import type { TenancyOptions } from '../capture/plan/tenant-schemas.js';
import type { AuditRequest, AuditUser } from '../context/actor.js';
import {
  anything,
  callback,
  enforce,
  flag,
  identifier,
  listOf,
  must,
  oneOf,
  shape,
  text,
  type Check,
} from '../entry/checks.js';
import { AuditSetupError } from '../entry/errors.js';
import { SINKS_CHECK, type AuditSink, type AuditSinkFunction } from '../forwarding/sink.js';
import { RETENTION_CHECK, type RetentionOptions } from '../lifecycle/retention-options.js';
import { CHAIN_CHECK, type ChainOptions } from '../monitoring/chain-options.js';
import { LIMITS_CHECK, type AuditLimits } from '../recording/pipeline/limits.js';
import type { OnError } from '../recording/pipeline/losses.js';
import type { AuditLogger } from '../recording/pipeline/shaping.js';
import { TABLE_CHECKS } from '../storage/dialects/migrations.js';
import type { TableOptions } from '../storage/layout.js';

/** The options of `AuditModule.forRoot()`. `Request` is the type of the application's requests. */
export interface AuditOptions<Request = AuditRequest> extends CaptureOptions, TableOptions, TenancyOptions {
  /** False is for tests on any driver: the services can be injected, and nothing is recorded. */
  enabled?: boolean;
  /** The name of the data source. Each one that is attached has its own trail and chain. False if all come through `AuditRegistry`. */
  dataSource?: string | false;
  /**
   * `'orm'`, the default, sees what TypeORM's builders write. With `'database'`, triggers see every writer.
   *
   * With `'database'`:
   *
   * - `when`, `describe`, custom loggers and alterers run in the transaction for statements that name the
   *   table. For other changes they run in the drain, with no `req`, perhaps more than once.
   * - They get excluded and masked values only in that transaction, and only those that the row still has.
   */
  capture?: 'orm' | 'database';
  /** Creates the audit tables if they are missing. Defaults to the data source's `synchronize`. */
  migrate?: boolean;
  /** Who is acting. Read when the entry is made, so after guards. Defaults to `request.user.id ?? request.user.sub`. */
  user?(request: Request): AuditUser;
  /** Why, for a request that says so, as in a header. `because()` wins over it. */
  reason?(request: Request): string | readonly string[] | null | undefined;
  /** Puts the running trace's id in `context.traceId`: true for OpenTelemetry, or a function for another tracer. */
  traceId?: boolean | (() => string | null | undefined);
  /** Shapes every entry that has no nearer logger. */
  customLogger?: AuditLogger;
  /** `'throw'` rolls back a change whose entry cannot be stored; `'log'` lets it commit and reports the loss. */
  onError?: OnError;
  /**
   * Also records starts, stops, changes of what is audited, pauses, and looks at the trail.
   *
   * In `audit.suppressed`, `rows` counts the changes of audited rows, cascades included, and raw SQL too
   * with `capture: 'database'`. A row that is changed twice counts twice, and what was rolled back does not.
   * To count them, writes in a pause are followed as recorded ones are, and so take longer than without
   * `selfAudit`. The entry joins a transaction around the pause. A crash within a pause leaves none.
   */
  selfAudit?: boolean;
  chain?: ChainOptions;
  /** Prunes old entries on a schedule. By default they are kept for ever. */
  retention?: RetentionOptions;
  /** Where committed entries are forwarded to. */
  sinks?: readonly (AuditSink | AuditSinkFunction)[];
  /**
   * Where entries that belong to no transaction wait while the database is down.
   *
   * - A file that is torn, edited or refused by the database has its good entries stored, and the others are
   *   counted as lost. It gets the suffix `.rejected` and stays until you delete it. Remove the suffix to
   *   have it tried again.
   * - A file with an entry that has no key, though `chain.keys` is set, is treated the same way, since
   *   anyone could have made that entry. So let the spool empty before you turn keys on.
   * - A file of a newer release, or made with a key that this process lacks, is left for a process that can
   *   read it, with an error in the log, and counts as `queued`.
   * - A file named `.<pid>-<random>.tmp`, of a process that died while writing, is picked up once it is a
   *   minute old.
   * - A file of another trail is left alone. If it is more than a day old, start-up warns.
   */
  spoolDir?: string;
  limits?: Partial<AuditLimits>;
}

const names = listOf(text);
const redaction = shape({ names, defaults: flag, harmless: names });

const OPTION_CHECKS: Record<keyof AuditOptions, Check> = {
  ...TABLE_CHECKS,
  enabled: flag,
  dataSource: (value, name) => (value === false ? undefined : text(value, name)),
  capture: oneOf(['orm', 'database']),
  migrate: flag,
  user: callback,
  tenantId: identifier,
  schemaTenant: callback,
  reason: callback,
  traceId: must('true, false or a function', (value) => ['boolean', 'function'].includes(typeof value)),
  auditAll: flag,
  entities: listOf(shape({ ...AUDITED_CHECKS, entity: anything }, ['entity'])),
  excludeEntities: names,
  excludeFields: names,
  redact: (value, name) => (Array.isArray(value) ? names : redaction)(value, name),
  customLogger: callback,
  onError: oneOf(['throw', 'log']),
  selfAudit: flag,
  chain: CHAIN_CHECK,
  retention: RETENTION_CHECK,
  sinks: SINKS_CHECK,
  spoolDir: text,
  limits: LIMITS_CHECK,
};

export function checkOptions(
  options: unknown,
  name = 'AuditModule options',
): asserts options is AuditOptions {
  enforce(shape(OPTION_CHECKS), options, name, AuditSetupError);
}
