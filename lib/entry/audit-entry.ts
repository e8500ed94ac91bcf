/** Field values by property path, or any other JSON object that an entry carries. */
export type Values = Record<string, unknown>;

/** What an entry is about: a row change, a domain event, an outbound call, or the trail itself. */
export type AuditKind = 'change' | 'event' | 'call' | 'system';

export const OUTCOMES = ['success', 'failure', 'denied'] as const;
/** How the recorded action ended. */
export type AuditOutcome = (typeof OUTCOMES)[number];

export const SEVERITIES = ['debug', 'info', 'warning', 'error', 'security'] as const;
/** How much attention an entry deserves. */
export type AuditSeverity = (typeof SEVERITIES)[number];

export const ERASABLE_PARTS = ['actor', 'personal', 'values'] as const;
/** A part of an entry that can be erased alone while the chain still verifies. */
export type ErasablePart = (typeof ERASABLE_PARTS)[number];

/** The events that capture gives to row changes and reads. */
export const CHANGE_EVENTS = [
  'created',
  'updated',
  'deleted',
  'soft_deleted',
  'restored',
  'linked',
  'unlinked',
  'read',
] as const;
export type ChangeEvent = (typeof CHANGE_EVENTS)[number];

// The fields of an entry that hold text, in the groups and the order in which lines and filters list them.
export const ACTION_FIELDS = ['kind', 'event', 'hook', 'outcome', 'severity'] as const;
export const RECORD_FIELDS = ['entityType', 'entityId', 'formerEntityId'] as const;
export const ACTOR_FIELDS = ['userId', 'userType', 'impersonatorId', 'tenantId'] as const;
export const ORIGIN_FIELDS = ['ipAddress', 'userAgent', 'path', 'requestId'] as const;
export const TEXT_FIELDS = [
  ...ACTION_FIELDS,
  ...RECORD_FIELDS,
  'description',
  ...ACTOR_FIELDS,
  ...ORIGIN_FIELDS,
  'transactionId',
  'batchId',
] as const;
export const LINK_FIELDS = ['sequence', 'prevHash', 'hash'] as const;

/** Stands for the value of a masked field. */
export const REDACTED = '***REDACTED***';
/** Stands for the value of a personal field after erasure. */
export const ERASED = '***ERASED***';

/** The fields of an entry that a custom logger or an `@AuditAlter()` method may set. */
export interface AuditFields {
  event: string;
  outcome: AuditOutcome;
  severity: AuditSeverity;
  /** The entity's name. */
  entityType: string | null;
  /** Exact; a composite key is a JSON array. */
  entityId: string | null;
  description: string | null;
  oldValues: Values | null;
  newValues: Values | null;
  userId: string | null;
  userType: string | null;
  impersonatorId: string | null;
  tenantId: string | null;
  ipAddress: string | null;
  userAgent: string | null;
  path: string | null;
  requestId: string | null;
  transactionId: string | null;
  /** Not hashed. */
  batchId: string | null;
  /** Not hashed. */
  context: Values | null;
  /** Hashed. */
  meta: Values | null;
}

/** An entry before it is stored. */
export interface AuditDraft extends AuditFields {
  readonly kind: AuditKind;
  /** What made the entry; no custom logger can change it. */
  readonly hook: string | null;
  /** The key that the row had before an update changed it. */
  readonly formerEntityId: string | null;
  readonly createdAt: Date;
}

/** One stored entry of the trail. */
export interface AuditEntry extends AuditDraft {
  id: string;
  /** False in light mode: such an entry is never sealed. */
  chained: boolean;
  /** The parts that an erasure has destroyed. */
  erased: ErasablePart[];
  /** The place in the chain; null until sealed, and in light mode. */
  sequence: number | null;
  prevHash: string | null;
  hash: string | null;
}
