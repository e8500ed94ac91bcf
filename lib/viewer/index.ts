export type { EntryJson } from './api/api-types.js';
export { AuditViewerModule } from './audit-viewer.module.js';
export type { AuditViewerAccess, AuditViewerOptions } from './api/viewer-options.js';
