import type { DataSource } from 'typeorm';
import { AuditService } from '../events/audit.service.js';
import { AuditQueryService } from '../history/audit-query.service.js';
import { AuditLifecycleService } from '../lifecycle/audit-lifecycle.service.js';
import { AuditChainService } from '../monitoring/audit-chain.service.js';
import { AuditHealthIndicator } from '../monitoring/health.indicator.js';
import type { Backing } from './attachment.js';
import type { AttachedTrail } from './registry.js';
import type { ServiceClass } from './services.js';

/** Gives each service of a trail one instance. */
export class Binding {
  private readonly services = new Map<ServiceClass, object>();

  constructor(readonly backing: Backing) {}

  serve<Service extends ServiceClass>(service: Service): InstanceType<Service> {
    if (!this.services.has(service)) this.services.set(service, this.backing.serve(service));
    return this.services.get(service) as InstanceType<Service>;
  }

  /** The services as the registry gives them out. */
  expose(dataSource: DataSource, detach: () => Promise<void>): AttachedTrail {
    return {
      dataSource,
      audit: this.serve(AuditService),
      query: this.serve(AuditQueryService),
      chain: this.serve(AuditChainService),
      lifecycle: this.serve(AuditLifecycleService),
      health: this.serve(AuditHealthIndicator),
      detach,
    };
  }
}
