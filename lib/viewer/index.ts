export type { EntryJson } from './api/api-types.js';
export { AuditViewerModule } from './audit-viewer.module.js';
export type {
  AuditViewerAccess,
  AuditViewerNames,
  AuditViewerNamesContext,
  AuditViewerOptions,
} from './api/viewer-options.js';
export { AuditViewerLinks, type AuditViewerLinkRequest } from './sign-in/audit-viewer-links.js';
export type { AuditViewerBasicAuth } from './sign-in/basic-auth.js';
export type { AuditViewerLinkOptions } from './sign-in/passes.js';
export type { AuditViewerTrail } from './api/viewer-options.js';
