import { traceOf, type ForwardedEntry } from './forwarded-entry.js';

/** An entry as a CloudEvent 1.0, in the JSON format. */
export type AuditCloudEvent = {
  specversion: '1.0';
  /** The entry's `uid`. */
  id: string;
  source: string;
  /** `audit.<kind>.<event>`, such as `audit.change.updated`. */
  type: string;
  /** `<entityType>/<entityId>`. */
  subject?: string;
  time?: string;
  datacontenttype: 'application/json';
  /** The place in the chain, with leading zeros, so that it sorts as text. */
  sequence?: string;
  traceparent?: string;
  tenantid?: string;
  data: Omit<ForwardedEntry, 'createdAt'> & { createdAt: string };
};

/** An attribute may hold no control character, noncharacter or half of a pair. `data` has the exact text. */
function attribute(text: string): string {
  return text.replace(/[\p{Cc}\p{Cs}\p{Noncharacter_Code_Point}]/gu, '\uFFFD');
}

/**
 * What `format: 'cloudevents'` writes, for a sink of your own.
 *
 * - `uid`, `sequence`, `createdAt`: `id`, `sequence`, `time`.
 * - `event`: `type`, as `audit.change.updated`.
 * - The record: `subject`, as `Order/42`.
 * - `userId`: in `data`.
 * - `tenantId`: `tenantid`.
 * - The request: in `data`.
 * - The trace: `traceparent`.
 * - Values, `meta`, `context`: `data` is the whole entry.
 */
export function toCloudEvent(entry: ForwardedEntry): AuditCloudEvent {
  const { entityType, entityId, sequence, tenantId } = entry;
  const { traceId, spanId } = traceOf(entry);
  const traceparent = `00-${traceId}-${spanId}-00`;
  const time = entry.createdAt.toJSON();
  return {
    specversion: '1.0',
    id: attribute(entry.uid),
    source: `urn:audit-chain:${encodeURIComponent(entry.chainId)}`,
    type: attribute(`audit.${entry.kind}.${entry.event}`),
    ...(entityType && { subject: attribute(entityId === null ? entityType : `${entityType}/${entityId}`) }),
    ...(time && { time }),
    datacontenttype: 'application/json',
    ...(sequence !== null && { sequence: String(sequence).padStart(16, '0') }),
    ...(/^00-[\da-f]{32}-[\da-f]{16}-00$/.test(traceparent) && { traceparent }),
    ...(tenantId && { tenantid: attribute(tenantId) }),
    data: { ...entry, createdAt: time },
  };
}
