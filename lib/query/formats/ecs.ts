import { isIP } from 'node:net';
import type { AuditKind, AuditSeverity, Values } from '../../entry/audit-entry.js';
import { isRecord } from '../../entry/checks.js';
import { traceOf, type ForwardedEntry } from './forwarded-entry.js';

/** An entry in the Elastic Common Schema. What ECS has no field for is under `audit`. */
export type EcsDocument = {
  '@timestamp': string;
  ecs: { version: string };
  message: string;
  log: { level: string };
  event: {
    id: string;
    kind: 'event';
    category: string[];
    type: string[];
    action: string;
    outcome: 'success' | 'failure';
    severity: number;
    dataset: string;
    sequence?: number;
    hash?: string;
    reason?: string;
    duration?: number;
  };
  /** Under impersonation, `id` is who really acted and `effective.id` who they acted as. */
  user?: { id?: string; effective?: { id?: string } };
  organization?: { id?: string };
  source?: { address?: string; ip?: string };
  user_agent?: { original?: string };
  url?: { path?: string; full?: string };
  http?: { request?: { id?: string; method?: string }; response?: { status_code?: number } };
  trace?: { id?: string };
  span?: { id?: string };
  related?: { user?: string[]; ip?: string[] };
  audit: Record<string, string | boolean | string[] | undefined>;
};

const ECS_VERSION = '9.4.0';

const CATEGORIES: Record<AuditKind, string> = {
  change: 'database',
  event: 'api',
  call: 'api',
  system: 'configuration',
};

/** On the scale of Elastic's detection rules. */
const SEVERITY_NUMBERS: Record<AuditSeverity, number> = {
  debug: 0,
  info: 21,
  warning: 47,
  error: 73,
  security: 99,
};

/** ECS lists the types that go with each category, and for a database those do not tell a creation from an update. */
function typeOf({ kind, hook, outcome }: ForwardedEntry): string {
  if (kind === 'change') return hook === 'afterRead' ? 'access' : hook === 'baseline' ? 'info' : 'change';
  if (kind === 'system') return 'info';
  return outcome === 'denied' ? 'denied' : kind === 'call' ? 'access' : 'info';
}

/** As objects, the fields of all entities would share one mapping, and an index refuses a document that does not fit. */
const asText = (values: Values | null): string | undefined => (values ? JSON.stringify(values) : undefined);
const ifText = (value: unknown): string | undefined => (typeof value === 'string' ? value : undefined);
const rounded = (value: unknown, factor = 1): number | undefined =>
  typeof value === 'number' && value > 0 ? Math.round(value * factor) : undefined;

/**
 * What `format: 'ecs'` writes, for a sink of your own.
 *
 * - `uid`, `sequence`, `createdAt`: `event.id`, `event.sequence`, `@timestamp`.
 * - `event`: `event.action`.
 * - The record: `audit.entity_type`, `audit.entity_id`.
 * - `userId`: `user.id`; under impersonation, `user.effective.id`.
 * - `tenantId`: `organization.id`.
 * - The request: `source.ip`, `user_agent.original`, `url.path`, `http.request.id`.
 * - The trace: `trace.id`, `span.id`.
 * - Values, `meta`, `context`: JSON text under `audit`, so that no field of yours breaks a mapping.
 */
export function toEcs(entry: ForwardedEntry): EcsDocument {
  const { userId, impersonatorId, ipAddress, meta, kind, event, entityType, entityId } = entry;
  const call = (kind === 'call' && meta) || {};
  const { traceId, spanId } = traceOf(entry);
  // A proxy's header may hold anything, and an index takes no zone.
  const ip = ipAddress && isIP(ipAddress) ? ipAddress.replace(/%.*|^::ffff:(?=.*\.)/gi, '') : undefined;
  return withoutEmpty({
    '@timestamp': entry.createdAt.toJSON(),
    ecs: { version: ECS_VERSION },
    message: entry.description || [entityType, entityId, event].filter(Boolean).join(' '),
    log: { level: entry.severity },
    event: {
      id: entry.uid,
      kind: 'event',
      category: [CATEGORIES[kind]],
      type: [typeOf(entry)],
      action: event,
      outcome: entry.outcome === 'success' ? 'success' : 'failure',
      severity: SEVERITY_NUMBERS[entry.severity],
      dataset: 'audit_chain.entries',
      sequence: entry.sequence,
      hash: entry.hash,
      reason: ifText(meta?.reason),
      duration: rounded(call.durationMs, 1e6),
    },
    user: impersonatorId === null ? { id: userId } : { id: impersonatorId, effective: { id: userId } },
    organization: { id: entry.tenantId },
    source: { address: ipAddress, ip },
    user_agent: { original: entry.userAgent },
    // Those of a call are about the request that went out.
    url: kind === 'call' ? { full: ifText(call.url) } : { path: entry.path },
    http: {
      request: { id: entry.requestId, method: ifText(call.method) },
      response: { status_code: rounded(call.statusCode) },
    },
    trace: { id: traceId },
    span: { id: spanId },
    related: { user: [userId, impersonatorId], ip: [ip] },
    audit: {
      id: entry.id,
      chain_id: entry.chainId,
      kind,
      hook: entry.hook,
      outcome: entry.outcome,
      entity_type: entityType,
      entity_id: entityId,
      former_entity_id: entry.formerEntityId,
      fields: Object.keys({ ...entry.oldValues, ...entry.newValues }),
      old_values: asText(entry.oldValues),
      new_values: asText(entry.newValues),
      meta: asText(meta),
      context: asText(entry.context),
      user_type: entry.userType,
      path: kind === 'call' ? entry.path : null,
      transaction_id: entry.transactionId,
      batch_id: entry.batchId,
      chained: entry.chained,
      prev_hash: entry.prevHash,
      erased: entry.erased,
      truncated: entry.truncated,
    },
  }) as EcsDocument;
}

/** ECS leaves out a field that has no value. */
function withoutEmpty(value: unknown): unknown {
  if (Array.isArray(value)) {
    const items = value.filter((item) => item !== null && item !== undefined);
    return items.length ? items : undefined;
  }
  if (!isRecord(value)) return value ?? undefined;
  const members = Object.entries(value)
    .map(([key, member]) => [key, withoutEmpty(member)])
    .filter(([, member]) => member !== undefined);
  return members.length ? Object.fromEntries(members) : undefined;
}
