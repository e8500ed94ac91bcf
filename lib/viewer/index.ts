export type { EntryJson } from './api/api-types.js';
export { AuditViewerModule } from './audit-viewer.module.js';
export type {
  AuditViewerAccess,
  AuditViewerNames,
  AuditViewerNamesContext,
  AuditViewerOptions,
} from './api/viewer-options.js';
