import { AuditHttpService } from '../calls/audit-http.service.js';
import { AuditJobService } from '../context/jobs/audit-job.service.js';
import { AuditService } from '../events/audit.service.js';
import { AuditQueryService } from '../history/audit-query.service.js';
import { AuditLifecycleService } from '../lifecycle/audit-lifecycle.service.js';
import { AuditChainService } from '../monitoring/audit-chain.service.js';
import { AuditDoctor } from '../monitoring/doctor/audit-doctor.js';
import { AuditHealthIndicator } from '../monitoring/health.indicator.js';
import { AuditRegistry } from './registry.js';

const RECORDING = { AuditService, AuditHttpService, AuditJobService };
const ALL = {
  ...RECORDING,
  AuditChainService,
  AuditQueryService,
  AuditLifecycleService,
  AuditHealthIndicator,
  AuditDoctor,
};

// Injection tokens are made of these names. A minifier renames classes, and leaves keys alone.
for (const [name, service] of Object.entries({ ...ALL, AuditRegistry }))
  Object.defineProperty(service, 'name', { value: name });

/** The services that need no database. */
export const RECORDING_SERVICES = Object.values(RECORDING);
export const SERVICES = Object.values(ALL);

export type ServiceClass = (typeof SERVICES)[number];
