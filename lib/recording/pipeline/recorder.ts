import { actorOf, defaultUser, idText, type AuditId, type UserReader } from '../../context/actor.js';
import { currentReason, type ReasonReader } from '../../context/reason.js';
import { NOWHERE } from '../../context/run-scope.js';
import { currentScope, type Actor, type Origin, type Unit } from '../../context/scope.js';
import { Tracing, type TraceOption } from '../../context/trace.js';
import { newTransactionId } from '../../context/transaction-id.js';
import type { AuditDraft, Values } from '../../entry/audit-entry.js';
import type { EntryRow } from '../../entry/entry-row.js';
import type { Keyring } from '../../entry/keyring.js';
import { SYSTEM_TYPE } from '../../entry/system-entries.js';
import { DEFAULT_LIMITS, type AuditLimits } from './limits.js';
import { DEFAULT_RULES, RowEncoder } from './row-encoder.js';
import { secretMembers, secretNames, type RedactOption } from './secret-names.js';
import { shapeDraft, type AuditAlterer, type AuditArgs, type AuditLogger, type Shapers } from './shaping.js';

export interface RecorderOptions {
  user?: UserReader;
  tenantId?: AuditId;
  reason?: ReasonReader;
  traceId?: TraceOption;
  redact?: RedactOption;
  customLogger?: AuditLogger;
  limits?: Partial<AuditLimits>;
}

/** What the scope says about an entry, taken at the moment of the action. */
export type Stamp = Actor &
  Origin &
  Pick<AuditDraft, 'transactionId' | 'batchId' | 'context'> & { meta?: Values | undefined };

/** What the maker of an entry says about it. This wins over the stamp. */
export type Facts = Pick<AuditDraft, 'kind' | 'event' | 'hook'> & Partial<AuditDraft>;

/** What is told of pauses and looks. */
export interface SelfAuditor {
  /** Runs the `fn` of a `withoutAudit()`, in its scope. A promise settles once the entry is made. */
  pause<T>(fn: () => T): T;
  /** Counts rows for the pause that the caller is in. Returns how to take them back. */
  count(rows: number): () => void;
  /** `subject` tells one look from another; `meta` has the details of the first. */
  looked(subject: unknown, meta: Values, tenantId: string | undefined): Promise<void>;
}

/** The single pipeline from facts to a row: `stamp`, `draft`, `shape`, then `encoder.encode`. */
export class Recorder {
  readonly limits: AuditLimits;
  readonly isSecret: (name: string) => boolean;
  readonly redact: RedactOption | undefined;
  readonly encoder: RowEncoder;
  private readonly tracing: Tracing;
  /** Set with the option of that name. */
  selfAudit: SelfAuditor | undefined;
  /** Stamps with the same reason share this, so that they compare as equal. */
  private lastMeta: { reason: string } | undefined;

  constructor(
    private readonly options: RecorderOptions,
    keyring: Keyring,
    /** The application's `@AuditAlter()` methods. */
    readonly alterers: AuditAlterer[] = [],
  ) {
    const given = Object.entries(options.limits ?? {}).filter(([, value]) => value !== undefined);
    this.limits = { ...DEFAULT_LIMITS, ...Object.fromEntries(given) };
    this.tracing = new Tracing(options.traceId);
    this.redact = options.redact;
    this.isSecret = secretNames(options.redact);
    this.encoder = new RowEncoder(keyring, this.limits, secretMembers(options.redact));
  }

  actor(unit: Unit | undefined): Actor {
    return actorOf(unit, this.options.user ?? defaultUser);
  }

  /** Set inside a `withoutAudit()` whose rows are counted. */
  get pauseCounter(): SelfAuditor | undefined {
    return currentScope().pause && this.selfAudit;
  }

  /** Whether what the running code writes is neither recorded nor counted. */
  get looksAway(): boolean {
    return currentScope().suppressed === true && !this.pauseCounter;
  }

  reason(): string | undefined {
    return currentReason(this.options.reason);
  }

  /** `freshTransactionId` is asked only if the scope has none. */
  stamp(freshTransactionId: () => string = newTransactionId): Stamp {
    const { unit, transactionId, batchId } = currentScope();
    const actor = this.actor(unit);
    const origin = unit?.origin() ?? NOWHERE;
    const reason = this.reason();
    if (reason !== this.lastMeta?.reason) this.lastMeta = reason === undefined ? undefined : { reason };
    return {
      userId: actor.userId,
      userType: actor.userType,
      impersonatorId: actor.impersonatorId,
      tenantId: idText(this.options.tenantId) ?? actor.tenantId,
      ipAddress: origin.ipAddress,
      userAgent: origin.userAgent,
      path: origin.path,
      requestId: origin.requestId,
      transactionId: transactionId ?? freshTransactionId(),
      batchId: batchId ?? null,
      context: this.tracing.traced(unit?.context ?? null),
      meta: this.lastMeta,
    };
  }

  draft(stamp: Stamp, facts: Facts): AuditDraft {
    return {
      kind: facts.kind,
      event: facts.event,
      hook: facts.hook,
      outcome: facts.outcome ?? 'success',
      severity: facts.severity ?? 'info',
      entityType: facts.entityType ?? null,
      entityId: facts.entityId ?? null,
      formerEntityId: facts.formerEntityId ?? null,
      description: facts.description ?? null,
      oldValues: facts.oldValues ?? null,
      newValues: facts.newValues ?? null,
      userId: facts.userId ?? stamp.userId,
      userType: facts.userType ?? stamp.userType,
      impersonatorId: facts.impersonatorId ?? stamp.impersonatorId,
      tenantId: facts.tenantId ?? stamp.tenantId,
      ipAddress: facts.ipAddress ?? stamp.ipAddress,
      userAgent: facts.userAgent ?? stamp.userAgent,
      path: facts.path ?? stamp.path,
      requestId: facts.requestId ?? stamp.requestId,
      transactionId: facts.transactionId ?? stamp.transactionId,
      batchId: facts.batchId ?? stamp.batchId,
      context: facts.context ? { ...stamp.context, ...facts.context } : stamp.context,
      meta: stamp.meta ? withDefaults(facts.meta, stamp.meta) : (facts.meta ?? null),
      createdAt: facts.createdAt ?? new Date(),
    };
  }

  /**
   * Whether any of the user's code wants to see the entry. What that code writes itself is recorded
   * as it is, which is what keeps it from looping.
   */
  shapes({ when, describe, customLogger = this.options.customLogger }: Shapers): boolean {
    return Boolean(when ?? describe ?? customLogger ?? this.alterers.length) && !currentScope().shaping;
  }

  /** Null if the user's code drops the entry. */
  async shape(draft: AuditDraft, args: Omit<AuditArgs, 'req'>, shapers: Shapers): Promise<AuditDraft | null> {
    // Where the scope has none, the `meta.reason` of an event is data like any other.
    const reason = draft.kind === 'change' || this.reason() !== undefined ? draft.meta?.reason : undefined;
    const shaped = await shapeDraft(
      draft,
      { req: currentScope().unit?.request, ...args },
      { ...shapers, customLogger: shapers.customLogger ?? this.options.customLogger },
      { alterers: this.alterers, timeoutMs: this.limits.loggerTimeoutMs },
    );
    return shaped && reason !== undefined
      ? { ...shaped, meta: withDefaults(shaped.meta, { reason }) }
      : shaped;
  }

  /** An entry about the trail itself. Nothing suppresses or shapes it. */
  systemRow(facts: Pick<Facts, 'event' | 'description' | 'meta' | 'severity' | 'entityId'>): EntryRow {
    const draft = this.draft(
      { ...this.stamp(), meta: undefined },
      { ...facts, kind: 'system', hook: null, entityType: SYSTEM_TYPE },
    );
    return this.encoder.encode(draft, DEFAULT_RULES);
  }
}

function withDefaults(given: Values | null | undefined, defaults: Values): Values {
  const values = { ...given };
  for (const key in defaults) if (values[key] === undefined) values[key] = defaults[key];
  return values;
}
