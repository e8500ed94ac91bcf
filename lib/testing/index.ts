export { AuditTestingModule, type AuditTestingOptions } from './audit-testing.module.js';
export { InMemoryAuditLog } from './in-memory-audit-log.js';
