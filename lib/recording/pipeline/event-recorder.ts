import type { EntityManager } from 'typeorm';
import { currentScope } from '../../context/scope.js';
import { newTransactionId } from '../../context/transaction-id.js';
import type { AuditDraft, Values } from '../../entry/audit-entry.js';
import { deepCopy } from './deep-copy.js';
import type { EntryStore, PendingRow } from './entry-store.js';
import type { Facts, Recorder, Stamp } from './recorder.js';
import type { StorageRules } from './row-encoder.js';
import type { AuditArgs, Shapers } from './shaping.js';
import type { ResolvedSubject, Subjects } from './subject.js';

/** One entry that is not about a write, and the rules that hold for it. */
export interface Occurrence {
  facts: Facts;
  rules: StorageRules;
  shapers: Shapers;
  /** Asked only if the user's code is going to look. */
  args(draft: AuditDraft): Omit<AuditArgs, 'req' | 'manager'>;
}

/** Takes events, calls and reads through the pipeline that row changes take. */
export class EventRecorder {
  constructor(
    readonly recorder: Recorder,
    readonly subjects: Subjects,
    readonly store: EntryStore,
  ) {}

  /** The entry shares the fate of the surrounding transaction, or of that of `manager`. */
  async record(subject: unknown, facts: Facts, manager?: EntityManager): Promise<void> {
    const [pending] = this.prepare(this.about(subject, facts), manager);
    if (pending) await this.store.inTransaction(pending, manager);
  }

  /** As `record`, for a caller that must not be disturbed. Throws only for a wrong subject, and never rejects. */
  recordAlongside(subject: unknown, facts: Facts): Promise<void> {
    const [pending] = this.prepare(this.about(subject, facts));
    return pending ? this.store.alongside(pending) : Promise.resolve();
  }

  /** The entry is kept even if the surrounding transaction rolls back. Throws only for a wrong subject. */
  recordApart(subject: unknown, facts: Facts): void {
    void this.recordAllApart(this.about(subject, facts));
  }

  /** As `recordApart`, in one statement. Resolves once the entries are handed over, and never rejects. */
  recordAllApart(occurrences: readonly Occurrence[]): Promise<void> {
    return occurrences.length ? this.store.apart(this.prepare(occurrences)) : Promise.resolve();
  }

  flush(): Promise<void> {
    return this.store.flush();
  }

  private about(given: unknown, told: Facts): Occurrence[] {
    const subject = this.subjects.resolve(given);
    return subject.silenced || currentScope().suppressed ? [] : [occurrence(subject, told)];
  }

  /** Takes the scope and the values as they are now: the caller may go on before the entry is stored. */
  private prepare(occurrences: readonly Occurrence[], manager?: EntityManager): PendingRow[] {
    const { recorder } = this;
    const transactionId = this.store.transactionId(manager);
    let stamp: Stamp | undefined;
    return occurrences.map((occurrence): PendingRow => {
      const { facts, rules, shapers } = occurrence;
      try {
        stamp ??= recorder.stamp(() => transactionId ?? newTransactionId());
        const live = recorder.draft(stamp, facts);
        if (!recorder.shapes(shapers)) return recorder.encoder.encode(live, rules);
        const draft = deepCopy(live);
        const args = deepCopy(occurrence.args(draft));
        return async ({ manager, lend }) => {
          const shaped = await lend(() => recorder.shape(draft, { ...args, manager }, shapers));
          return shaped && recorder.encoder.encode(shaped, rules);
        };
      } catch (error) {
        // The store knows what a failure means where this entry goes.
        return () => Promise.reject(error as Error);
      }
    });
  }
}

function without(values: Values | null | undefined, excluded: ReadonlySet<string>): Values | null {
  if (!values || !excluded.size) return values ?? null;
  return Object.fromEntries(Object.entries(values).filter(([key]) => !excluded.has(key)));
}

function occurrence(subject: ResolvedSubject, told: Facts): Occurrence {
  const { entityType, entityId, excluded, rules, shapers, doc } = subject;
  return {
    rules,
    shapers,
    facts: {
      entityType,
      entityId,
      ...told,
      tenantId: told.tenantId ?? (doc && subject.tenantOf?.(doc)),
      oldValues: without(told.oldValues, excluded),
      newValues: without(told.newValues, excluded),
    },
    args: ({ kind, oldValues, newValues }) => ({
      operation: kind === 'call' ? 'call' : 'event',
      doc: { ...(doc ?? newValues) },
      previousDoc: oldValues ?? undefined,
      changedFields: Object.keys({ ...oldValues, ...newValues }),
    }),
  };
}
