import type { AuditEntry } from '../../entry/audit-entry.js';

/** An entry as a sink gets it. */
export interface ForwardedEntry extends AuditEntry {
  /** `<chainId>:<id>`: unique among all trails, and the same each time the entry is delivered. */
  uid: string;
  /** The random id that the trail got when its tables were created. */
  chainId: string;
  /** The receiver did not take it whole, so it comes without values, `meta`, `context` and description. */
  truncated?: true;
}

export function forwarded(entry: AuditEntry, chainId: string): ForwardedEntry {
  return { uid: `${chainId}:${entry.id}`, chainId, ...entry };
}

/** What the `traceId` option has put on an entry. */
export function traceOf({ context }: AuditEntry): { traceId?: string; spanId?: string } {
  const { traceId, spanId } = context ?? {};
  return typeof traceId === 'string' ? { traceId, ...(typeof spanId === 'string' && { spanId }) } : {};
}
