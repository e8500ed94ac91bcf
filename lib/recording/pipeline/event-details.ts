import { idText, type AuditId } from '../../context/actor.js';
import { CHANGE_EVENTS, type AuditOutcome, type AuditSeverity } from '../../entry/audit-entry.js';
import { enforce, shape, type Check } from '../../entry/checks.js';
import { AuditInputError } from '../../entry/errors.js';
import type { Facts } from './recorder.js';
import { FIELD_CHECKS } from './shaping.js';

/** What the application may say about an event. What it leaves out comes from the scope. */
export interface EventDetails {
  description?: string | null;
  oldValues?: object | null;
  newValues?: object | null;
  meta?: object | null;
  /** Merged over the scope's context. */
  context?: object | null;
  outcome?: AuditOutcome;
  severity?: AuditSeverity;
  userId?: AuditId | null;
  userType?: string | null;
  impersonatorId?: AuditId | null;
  tenantId?: AuditId | null;
  transactionId?: string | null;
  batchId?: string | null;
  requestId?: string | null;
  ipAddress?: string | null;
  userAgent?: string | null;
  path?: string | null;
}

const { event: _event, entityType: _type, entityId: _id, ...detailChecks } = FIELD_CHECKS;
export const DETAIL_CHECKS: Record<keyof EventDetails, Check> = detailChecks;
const DETAILS_CHECK = shape(DETAIL_CHECKS);
const IDS = ['userId', 'impersonatorId', 'tenantId', 'transactionId', 'batchId', 'requestId'] as const;

export function checkEventName(event: unknown): asserts event is string {
  if (typeof event !== 'string' || event.trim() === '') {
    const fault = typeof event === 'string' ? 'is empty' : 'must be a string';
    throw new AuditInputError(`The event name ${fault}. Say what happened, as in "order.shipped".`);
  }
  if ((CHANGE_EVENTS as readonly string[]).includes(event)) {
    throw new AuditInputError(
      `The event name "${event}" is reserved for changes that the module captures. Use another, as in "order.${event}".`,
    );
  }
}

/** Checks what the application says about an event. `hook` also names the caller in errors. */
export function eventFacts(event: unknown, details: EventDetails, hook: string): Facts {
  checkEventName(event);
  enforce(DETAILS_CHECK, details, `${hook}(options)`);
  const facts = { ...details, kind: 'event', event, hook } as Facts;
  for (const name of IDS) facts[name] = idText(details[name]);
  return facts;
}
