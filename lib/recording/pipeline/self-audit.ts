import { setTimeout as sleep } from 'node:timers/promises';
import { types } from 'node:util';
import { currentScope, extendScope, outsideScope } from '../../context/scope.js';
import type { Values } from '../../entry/audit-entry.js';
import type { EntryRow } from '../../entry/entry-row.js';
import { sha256 } from '../../entry/sha256.js';
import type { EntryStore } from './entry-store.js';
import type { Facts, Recorder, SelfAuditor, Stamp } from './recorder.js';
import { DEFAULT_RULES } from './row-encoder.js';

/** How long one entry stands for the same look, or for pauses that change nothing. */
export const REPEAT_MS = 10 * 60 * 1000;
const MOST_REMEMBERED = 10_000;
/** Work that outlives its `withoutAudit()` gets one entry for all that it changes in this time. */
const LATE_MS = 200;

/** The rows that one `withoutAudit()` has changed, and that no entry counts yet. */
interface Tally {
  stamp: Stamp;
  rows: number;
}

/** An entry on the use of the trail itself. No logger or alterer has a say in it. */
export function selfEntry(
  recorder: Recorder,
  stamp: Stamp,
  facts: Pick<Facts, 'event' | 'description' | 'meta' | 'severity'>,
): EntryRow {
  return recorder.encoder.encode(
    recorder.draft(stamp, { ...facts, kind: 'event', hook: null }),
    DEFAULT_RULES,
  );
}

export function lookEntry(recorder: Recorder, stamp: Stamp, through: string, meta: Values): EntryRow {
  return selfEntry(recorder, stamp, {
    event: 'audit.viewed',
    description: `Read the trail through ${through}.`,
    meta,
  });
}

/** With `selfAudit`, puts pauses and looks on the record. */
export class SelfAudit implements SelfAuditor {
  private readonly tallies = new WeakMap<object, Tally>();
  /** When each kind of repeat was last recorded, oldest first. */
  private readonly recent = new Map<string, number>();

  constructor(
    private readonly recorder: Recorder,
    private readonly store: EntryStore,
  ) {}

  pause<T>(fn: () => T): T {
    const pause = currentScope().pause!;
    const tally = { stamp: this.stamp(), rows: 0 };
    this.tallies.set(pause, tally);
    let result: T | undefined;
    try {
      result = fn();
      return types.isPromise(result) ? (result.finally(() => this.close(pause, tally)) as T) : result;
    } finally {
      if (!types.isPromise(result)) void this.close(pause, tally);
    }
  }

  count(rows: number): () => void {
    const pause = currentScope().pause!;
    const tally = this.tallies.get(pause) ?? { stamp: this.stamp(), rows: 0 };
    if (rows && !this.tallies.has(pause)) {
      this.tallies.set(pause, tally);
      void this.store.track(outsideScope(() => sleep(LATE_MS).then(() => this.close(pause, tally))));
    }
    tally.rows += rows;
    return () => void (tally.rows -= rows);
  }

  async looked(subject: unknown, meta: Values, tenantId: string | undefined): Promise<void> {
    const own = this.stamp();
    const stamp = { ...own, tenantId: tenantId ?? own.tenantId };
    if (this.isRepeat([stamp.userId, stamp.impersonatorId, stamp.tenantId, stamp.ipAddress, subject])) return;
    await this.store.alongside(lookEntry(this.recorder, stamp, 'the viewer', meta));
  }

  private close(pause: object, { stamp, rows }: Tally): Promise<void> {
    this.tallies.delete(pause);
    if (!rows && this.isRepeat([stamp.userId, stamp.impersonatorId, stamp.tenantId, stamp.meta]))
      return Promise.resolve();
    const description = `Auditing was paused, and ${rows} audited ${rows === 1 ? 'row was' : 'rows were'} changed.`;
    const severity = rows ? 'warning' : 'info';
    return this.store.alongside(
      selfEntry(this.recorder, stamp, { event: 'audit.suppressed', description, severity, meta: { rows } }),
    );
  }

  private isRepeat(what: unknown[]): boolean {
    const { recent } = this;
    const now = Date.now();
    for (const [key, at] of recent) {
      if (now - at < REPEAT_MS && recent.size < MOST_REMEMBERED) break;
      recent.delete(key);
    }
    const key = sha256(JSON.stringify(what));
    if (recent.has(key)) return true;
    recent.set(key, now);
    return false;
  }

  /** `withoutAudit()` has never needed the `user` option to work. */
  private stamp(): Stamp {
    try {
      return this.recorder.stamp();
    } catch {
      return extendScope({ unit: undefined }, () => this.recorder.stamp());
    }
  }
}
