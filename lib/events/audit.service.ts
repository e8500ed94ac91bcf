import { randomUUID } from 'node:crypto';
import type { EntityManager } from 'typeorm';
import { recordCall, type AuditCall } from '../calls/record-call.js';
import { idText } from '../context/actor.js';
import { REASON_CHECK } from '../context/reason.js';
import { RUN_CHECK, ensuredUnit, runScope, type RunOptions } from '../context/run-scope.js';
import { currentScope, extendScope } from '../context/scope.js';
import { newTransactionId } from '../context/transaction-id.js';
import type { Values } from '../entry/audit-entry.js';
import { callback, enforce, identifier, isRecord, must, record, shape, text } from '../entry/checks.js';
import { AuditInputError } from '../entry/errors.js';
import { eventFacts, type EventDetails } from '../recording/pipeline/event-details.js';
import type { EventRecorder } from '../recording/pipeline/event-recorder.js';
import type { AuditSubject } from '../recording/pipeline/subject.js';

/** What `record()` takes besides the subject and the event. */
export interface RecordOptions extends EventDetails {
  /** The transaction to join, if it is not a surrounding `dataSource.transaction()`. */
  manager?: EntityManager;
}

const MANAGER_CHECK = must('an EntityManager', (value) => isRecord(value) && 'getRepository' in value);

/** Records events, and sets the scope that entries are made in. */
export class AuditService {
  private readonly events: EventRecorder;

  /** @internal */
  constructor(trail: { events: EventRecorder }) {
    this.events = trail.events;
  }

  /**
   * Records an event in the surrounding transaction. Values are stored as given; nothing is inferred.
   *
   * SQLite has one connection, so an open transaction may be the caller's or another request's. An entry
   * that belongs to no transaction never joins it: it goes to the background queue, and is stored as soon as
   * that transaction ends, by commit or by rollback. `record()` waits up to 100 ms for that and then
   * resolves, so it cannot deadlock. Until then the entry is in memory and counts against
   * `limits.queuedEntries`. `audit.flush()` waits for it; call that outside the transaction.
   */
  async record(subject: AuditSubject, event: string, options: RecordOptions = {}): Promise<void> {
    enforce(record, options, 'record(options)');
    const { manager, ...details } = options;
    if (manager !== undefined) enforce(MANAGER_CHECK, manager, 'record(options).manager');
    await this.events.record(subject, eventFacts(event, details, 'record'), manager);
  }

  /**
   * Records an outbound call. The entry is kept even if the surrounding transaction rolls back.
   *
   * Only `url` is required. It also takes `operation`, `entitySet`, `entityKey`, `requestHeaders`,
   * `requestBody`, `responseHeaders`, `responseBody` and the details of `audit.record()`, such as
   * `description` and `transactionId`. It rejects only for wrong input.
   *
   * Outside a transaction it resolves when the entry is stored, or after 2 s if the database does not take
   * it; the entry then goes on waiting in the background. Inside `dataSource.transaction()` it resolves at
   * once. In a transaction begun on a query runner, pass `manager` for the same effect. Without that, the
   * call may wait those 2 s, on SQLite or with an exhausted pool.
   */
  recordCall(call: AuditCall): Promise<void> {
    return recordCall(this.events, call);
  }

  /** Gives all entries made in `fn` one `batchId`: a new UUID by default. Returns what `fn` returns. */
  batch<T>(fn: () => T, options: { batchId?: string | number } = {}): T {
    enforce(callback, fn, 'batch(fn)');
    enforce(shape({ batchId: identifier }), options, 'batch(options)');
    return extendScope({ unit: ensuredUnit(), batchId: idText(options.batchId) ?? randomUUID() }, fn);
  }

  /** Stores why as `meta.reason` in all entries made in `fn`. Returns what `fn` returns. */
  because<T>(reason: string, fn: () => T): T {
    enforce(REASON_CHECK, reason, 'because(reason)');
    enforce(callback, fn, 'because(fn)');
    return extendScope({ reason }, fn);
  }

  /** Adds to the `context` of the entries that the rest of this request or job makes. */
  context(values: object): void {
    enforce(record, values, 'context(values)');
    const { unit } = currentScope();
    if (!unit) {
      throw new AuditInputError('context() was called outside any request or job. Wrap the work in run().');
    }
    unit.context = { ...unit.context, ...values };
  }

  /** Empties the `context` for the rest of this request or job. */
  clearContext(): void {
    const { unit } = currentScope();
    if (unit) unit.context = null;
  }

  /** Nothing that `fn` does is recorded, custom events included. Returns what `fn` returns. */
  withoutAudit<T>(fn: () => T): T {
    enforce(callback, fn, 'withoutAudit(fn)');
    if (currentScope().pause) return fn();
    const { selfAudit } = this.events.recorder;
    return extendScope({ suppressed: true, pause: {} }, selfAudit ? () => selfAudit.pause(fn) : fn);
  }

  /** @internal */
  async looked(subject: unknown, meta: Values, tenantId: string | undefined): Promise<void> {
    await this.events.recorder.selfAudit?.looked(subject, meta, tenantId);
  }

  /**
   * A scope for a job or a script, or to act as someone else. Returns what `fn` returns.
   *
   * A listener on the request or the response runs in the request's own scope, even if it was added inside
   * `run()`, `batch()` or `withoutAudit()`.
   */
  run<T>(options: RunOptions, fn: () => T): T {
    enforce(RUN_CHECK, options, 'run(options)');
    enforce(callback, fn, 'run(fn)');
    return extendScope(runScope(options), fn);
  }

  /** `YYYYMMDDTHHmmss-<32 hex>`, in UTC. */
  newTransactionId(): string {
    return newTransactionId();
  }

  /** Gives the entries made in `fn` this `transactionId`. Returns what `fn` returns. */
  withTransactionId<T>(id: string, fn: () => T): T {
    enforce(text, id, 'withTransactionId(id)');
    enforce(callback, fn, 'withTransactionId(fn)');
    return extendScope({ unit: ensuredUnit(), transactionId: id }, fn);
  }

  /** The transaction id of the current scope; undefined if there is none. */
  transactionId(): string | undefined {
    return currentScope().transactionId;
  }

  /**
   * Resolves when all background entries (calls, reads, failures, denials) are stored.
   *
   * It does not wait for ever: once nothing has been stored for 5 s and an attempt has failed (about 10 s if
   * the database hangs), it
   *
   * - resolves, if those entries are safe in the spool;
   * - rejects with `AuditRecordError`, if some are in memory only. They stay in the queue.
   */
  flush(): Promise<void> {
    return this.events.flush();
  }
}
