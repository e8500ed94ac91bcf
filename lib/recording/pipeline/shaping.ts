import type { EntityManager } from 'typeorm';
import { idText } from '../../context/actor.js';
import { extendScope } from '../../context/scope.js';
import {
  OUTCOMES,
  SEVERITIES,
  type AuditDraft,
  type AuditFields,
  type Values,
} from '../../entry/audit-entry.js';
import {
  anything,
  identifier,
  isRecord,
  must,
  nullable,
  oneOf,
  shape,
  text,
  type Check,
} from '../../entry/checks.js';
import { AuditRecordError } from '../../entry/errors.js';
import { orElse } from '../../entry/time-limit.js';
import { parseTexts } from '../../entry/json-text.js';
import { deepCopy } from './deep-copy.js';

/** What is being recorded. Linking and unlinking count as `update`. */
export type AuditOperation =
  'create' | 'update' | 'delete' | 'softDelete' | 'restore' | 'read' | 'event' | 'call';

/** What `when`, `describe` and custom loggers are told. */
export interface AuditArgs<Entity = Values> {
  /** The request, message or job, if there is one. */
  req: unknown;
  operation: AuditOperation;
  /**
   * A copy of the record after the change, or before it for a delete. Relations hold only their ids. For an
   * event, the entity instance or else `newValues`.
   */
  doc: Entity;
  /**
   * A copy of the record before the change. For an event, `oldValues`.
   */
  previousDoc: Entity | undefined;
  changedFields: string[];
  /**
   * The manager of the transaction that the entry is stored in. For a background entry, the data source's.
   */
  manager: EntityManager;
}

/** Returns the fields to store. One that it leaves out is stored as null, except those that say what happened to which record. */
export type AuditLogger<Entity = Values> = (
  args: AuditArgs<Entity>,
  fields: AuditFields,
) => Partial<AuditFields> | Promise<Partial<AuditFields>>;

/** Changes the draft, returns another, or returns `null` to drop it. */
export type AuditAlterer = (
  draft: AuditDraft,
) => AuditDraft | null | void | Promise<AuditDraft | null | void>;

/** The user's code that has a say in one entry. */
export interface Shapers {
  when?: ((args: AuditArgs) => boolean | Promise<boolean>) | undefined;
  describe?: ((args: AuditArgs) => string | Promise<string>) | undefined;
  customLogger?: AuditLogger | undefined;
}

const id = nullable(identifier);
const words = nullable(must('a string', (value) => typeof value === 'string'));
// A Map, a Date or a promise has no members of its own, and would be stored as {}.
const values = nullable(
  must(
    'an object with the values as its properties',
    (value) => Object.prototype.toString.call(value) === '[object Object]',
  ),
);

export const FIELD_CHECKS: Record<keyof AuditFields, Check> = {
  event: text,
  outcome: oneOf(OUTCOMES),
  severity: oneOf(SEVERITIES),
  entityType: words,
  entityId: id,
  description: words,
  oldValues: values,
  newValues: values,
  userId: id,
  userType: words,
  impersonatorId: id,
  tenantId: id,
  ipAddress: words,
  userAgent: words,
  path: words,
  requestId: id,
  transactionId: id,
  batchId: id,
  context: values,
  meta: values,
};

const FIELD_NAMES = Object.keys(FIELD_CHECKS) as (keyof AuditFields)[];
const KEPT_IF_LEFT_OUT = new Set(['event', 'outcome', 'severity', 'entityType', 'entityId']);
/** A draft may be handed back whole. What it says of these is ignored. */
const RESULT_CHECK = shape({
  ...FIELD_CHECKS,
  kind: anything,
  hook: anything,
  formerEntityId: anything,
  createdAt: anything,
});

function adopt(draft: AuditDraft, result: unknown, who: string): AuditDraft {
  if (!isRecord(result) || Object.keys(result).length === 0) {
    throw new AuditRecordError(`${who} returned no fields for "${draft.event}". Return the fields to store.`);
  }
  const problem = RESULT_CHECK(result, `${who}'s result`);
  if (problem) throw new AuditRecordError(`${problem} Extra data goes in "meta".`);
  const fields = FIELD_NAMES.map((name) => {
    const value = result[name];
    if (value === undefined) return [name, KEPT_IF_LEFT_OUT.has(name) ? draft[name] : null];
    return [name, FIELD_CHECKS[name] === id ? idText(value) : value];
  });
  return { ...draft, ...(Object.fromEntries(fields) as AuditFields) };
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function';
}

/** Runs the user's code under the time limit. */
export async function within<T>(timeoutMs: number, who: string, fn: () => T | Promise<T>): Promise<T> {
  const result = fn();
  if (!isThenable(result)) return result;
  return orElse(timeoutMs, result, () => {
    throw new AuditRecordError(
      `${who} took more than ${timeoutMs} ms. Make it quicker, or raise limits.loggerTimeoutMs.`,
    );
  });
}

/** Runs the user's code over a draft. Null if that code drops it. */
export function shapeDraft(
  original: AuditDraft,
  args: AuditArgs,
  { when, describe, customLogger }: Shapers,
  { alterers, timeoutMs }: { alterers: readonly AuditAlterer[]; timeoutMs: number },
): Promise<AuditDraft | null> {
  return extendScope({ shaping: true, internalLoads: true, selfRecorded: undefined }, async () => {
    if (when && !(await within(timeoutMs, 'The "when" option', () => when(args)))) return null;
    // The context is shared by every entry of the request.
    let draft: AuditDraft = { ...original, context: deepCopy(original.context) };
    if (describe) {
      const description = await within(timeoutMs, 'The "describe" option', () => describe(args));
      const problem = words(description ?? null, 'The result of the "describe" option');
      if (problem) throw new AuditRecordError(problem);
      draft.description = description ?? null;
    }
    if (customLogger ?? alterers.length)
      for (const values of [draft.oldValues, draft.newValues]) parseTexts(values);
    if (customLogger) {
      const { kind, hook, formerEntityId, createdAt, ...fields } = draft;
      const who = 'The custom logger';
      draft = adopt(draft, await within(timeoutMs, who, () => customLogger(args, fields)), who);
    }
    for (const alter of alterers) {
      const who = 'An @AuditAlter() method';
      const copy = { ...draft, createdAt: new Date(draft.createdAt) };
      const result = await within(timeoutMs, who, () => alter(copy));
      if (result === null) return null;
      draft = adopt(draft, result ?? copy, who);
    }
    return draft;
  });
}
