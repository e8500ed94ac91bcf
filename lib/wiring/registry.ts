import type { DataSource } from 'typeorm';
import type { AuditRequest } from '../context/actor.js';
import { enforce, isRecord, must } from '../entry/checks.js';
import type { AuditService } from '../events/audit.service.js';
import type { AuditQueryService } from '../history/audit-query.service.js';
import type { AuditLifecycleService } from '../lifecycle/audit-lifecycle.service.js';
import type { AuditChainService } from '../monitoring/audit-chain.service.js';
import type { AuditHealthIndicator } from '../monitoring/health.indicator.js';
import type { AttachOptions } from './attach-options.js';
import { checkOptions } from './audit-options.js';

/** The services of one data source's trail. */
export interface AttachedTrail {
  readonly dataSource: DataSource;
  readonly audit: AuditService;
  readonly query: AuditQueryService;
  readonly chain: AuditChainService;
  readonly lifecycle: AuditLifecycleService;
  readonly health: AuditHealthIndicator;
  /** Stores and seals what waits, and stops auditing. The data source stays open. */
  detach(): Promise<void>;
}

/** What the registry needs of the module. */
export interface Attacher {
  attach(dataSource: DataSource, options: AttachOptions<never>): Promise<AttachedTrail>;
  of(dataSource: DataSource): AttachedTrail | undefined;
  all(): AttachedTrail[];
}

const DATA_SOURCE_CHECK = must(
  'a DataSource',
  (value) => isRecord(value) && typeof value.createQueryRunner === 'function' && 'entityMetadatas' in value,
);

/**
 * Audits data sources that are made at run time, such as one for each tenant.
 *
 * An idle attached trail looks for what other processes have left every few minutes, or every minute with
 * triggers, and checks its triggers every ten. Its own writes, queries and health probes do not wait for
 * that.
 */
export class AuditRegistry {
  /** @internal */
  constructor(private readonly attacher: Attacher) {}

  /**
   * Audits a data source, now or from its `initialize()` on, until `detach()`, its `destroy()` or the
   * application's shutdown. For one that is audited already, it returns that trail as it is.
   */
  async attach<Request = AuditRequest>(
    dataSource: DataSource,
    options: AttachOptions<Request> = {},
  ): Promise<AttachedTrail> {
    enforce(DATA_SOURCE_CHECK, dataSource, 'attach(dataSource)');
    checkOptions(options, 'attach(options)');
    return this.attacher.attach(dataSource, options);
  }

  /** The trail of a data source, the module's own included; undefined if it is not audited. */
  of(dataSource: DataSource): AttachedTrail | undefined {
    enforce(DATA_SOURCE_CHECK, dataSource, 'of(dataSource)');
    return this.attacher.of(dataSource);
  }

  /** The trails that `attach()` has made, and whose data sources are open. */
  all(): AttachedTrail[] {
    return this.attacher.all();
  }
}
