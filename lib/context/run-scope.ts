import { ACTOR_FIELDS, ORIGIN_FIELDS, type Values } from '../entry/audit-entry.js';
import { identifier, nullable, record, shape, text } from '../entry/checks.js';
import { idText, type AuditId } from './actor.js';
import { REASON_CHECK } from './reason.js';
import { currentScope, type Origin, type Scope, type Unit } from './scope.js';
import { newTransactionId } from './transaction-id.js';

/** What `run()` takes. What it leaves out is inherited from the surrounding request or job. */
export interface RunOptions {
  userId?: AuditId | null;
  userType?: string | null;
  impersonatorId?: AuditId | null;
  tenantId?: AuditId | null;
  ipAddress?: string | null;
  userAgent?: string | null;
  path?: string | null;
  requestId?: string | null;
  transactionId?: string;
  batchId?: string;
  context?: Values;
  /** Why, as with `because()`. */
  reason?: string | null;
}

export const NOWHERE: Origin = { ipAddress: null, userAgent: null, path: null, requestId: null };

export const RUN_CHECK = shape({
  ...Object.fromEntries([...ACTOR_FIELDS, ...ORIGIN_FIELDS].map((name) => [name, nullable(identifier)])),
  transactionId: text,
  batchId: text,
  context: record,
  reason: nullable(REASON_CHECK),
});

/** The surrounding request or job, or else a new one of nobody's, so that there is a place for context. */
export function ensuredUnit(): Unit {
  return currentScope().unit ?? { request: undefined, origin: () => NOWHERE, actor: {}, context: null };
}

/** The changes to the current scope that `run()` makes. */
export function runScope(options: RunOptions): Scope {
  const outer = currentScope();
  const given = (names: readonly (keyof RunOptions)[]): object =>
    Object.fromEntries(
      names.filter((name) => options[name] !== undefined).map((name) => [name, idText(options[name])]),
    );
  const origin = given(ORIGIN_FIELDS);
  const context = outer.unit?.context ?? null;
  return {
    unit: {
      request: outer.unit?.request,
      origin: () => ({ ...(outer.unit?.origin() ?? NOWHERE), ...origin }),
      actor: { ...outer.unit?.actor, ...given(ACTOR_FIELDS) },
      context: options.context ? { ...context, ...options.context } : context,
    },
    transactionId: options.transactionId ?? outer.transactionId ?? newTransactionId(),
    batchId: options.batchId ?? outer.batchId,
    reason: options.reason === undefined ? outer.reason : options.reason,
  };
}
