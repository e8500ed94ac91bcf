import { randomUUID } from 'node:crypto';
import { logger } from '../context/logger.js';
import { outsideScope } from '../context/scope.js';
import { messageOf } from '../entry/errors.js';
import { waitAtMost } from '../entry/time-limit.js';
import { backoffMs, inBackground } from '../recording/background/retry.js';
import { DatabaseBusyError } from '../storage/database.js';
import { isFreeFor, type Place } from '../storage/tables/cursor-table.js';
import { isBehind } from './batch.js';
import { deliver } from './delivery.js';
import { FAILURES_UNTIL_ALONE, Refusals } from './refusals.js';
import type { SinkStore } from './sink-store.js';
import type { ForwardedEntry, ResolvedSink } from './sink.js';

/** How often an idle forwarder looks for what other processes have sealed and left. */
const POLL_MS = 5000;
const QUIET_POLL_MS = 300_000;
/** How soon it looks again while another instance has the lease, or SQLite's connection is taken. */
const BUSY_POLL_MS = 500;
const LONGEST_BACKOFF_MS = 30_000;
/** How long a sink has at shutdown to take what is left. */
const GRACE_MS = 3000;
const RELEASE_MS = 1000;
const FIRST_READ = 50;
/** How far behind a refused entry it looks for one that the sink takes. */
const LOOK_AHEAD = 512;

/** Serves one sink. It holds the lease only while it delivers, so the instance that seals usually forwards too. */
export class Forwarder {
  /** Why the last delivery failed, until one succeeds. */
  error: string | null = null;
  private readonly owner = randomUUID();
  private readonly stopping = new AbortController();
  private readonly refusals = new Refusals();
  private timer: NodeJS.Timeout | undefined;
  private running: Promise<void> | undefined;
  private active = true;
  private woken = false;
  private failures = 0;
  /** Shrinks after a failure, in case the batch was too large or too slow for the sink. */
  private limit: number;
  /** The sink has accepted entries up to here, and the cursor does not say so yet. */
  private unsaved: Place | undefined;

  constructor(
    readonly sink: ResolvedSink,
    private readonly store: SinkStore,
  ) {
    this.limit = Math.min(FIRST_READ, sink.batchSize);
  }

  /** There may be new entries. A sink that is failing keeps to its back-off. */
  wake(): void {
    this.woken = true;
    if (!this.running && !this.failures) this.schedule(0);
  }

  async stop(): Promise<void> {
    this.active = false;
    clearTimeout(this.timer);
    const last = outsideScope(async () => {
      await this.running;
      if (!this.stopping.signal.aborted) await this.round();
    });
    await waitAtMost(GRACE_MS, last);
    this.stopping.abort();
    await waitAtMost(RELEASE_MS, last);
  }

  private schedule(delayMs: number): void {
    clearTimeout(this.timer);
    if (this.active) this.timer = inBackground(delayMs, () => (this.running = this.round()));
  }

  private async round(): Promise<void> {
    this.woken = false;
    let delayMs = BUSY_POLL_MS;
    try {
      if (await this.serve()) {
        this.recovered();
        delayMs = this.woken ? 0 : this.store.isQuiet ? QUIET_POLL_MS : POLL_MS;
      }
    } catch (error) {
      if (!(error instanceof DatabaseBusyError)) delayMs = this.failed(error);
    }
    this.running = undefined;
    this.schedule(delayMs);
  }

  /** False if another instance is serving the sink. */
  private async serve(): Promise<boolean> {
    const { store, sink, owner } = this;
    if (this.unsaved) await this.hold(0);
    const { cursor, ends } = await store.look(sink.name);
    if (!cursor) {
      await store.register();
      return this.serve();
    }
    if (!isBehind(cursor, ends)) return true;
    if (!isFreeFor(cursor, owner)) return false;
    const from = await store.database.write((c) => store.cursors.claim(c, sink.name, owner, sink.leaseMs));
    if (!from) return false;
    try {
      return await this.catchUp(from);
    } catch (error) {
      // Another instance may be able to reach the sink. If this fails too, the lease runs out.
      await this.hold(0).catch(() => undefined);
      throw error;
    }
  }

  private async catchUp(start: Place): Promise<boolean> {
    const { sink } = this;
    for (let from: Place | undefined = start; from; from = await this.hold(sink.leaseMs)) {
      const { entries, next, missing, fitting, ends } = await this.store.batch(from, this.limit);
      const due = this.refusals.due(entries);
      try {
        if (due.length) await this.send(due);
      } catch (error) {
        this.limit = this.failures + 1 < FAILURES_UNTIL_ALONE ? Math.ceil(entries.length / 2) : 1;
        if (due.length > 1 || !(await this.settle(due[0]!, next, error))) throw error;
      }
      this.refusals.passed(entries);
      this.unsaved = next;
      this.limit = Math.min(sink.batchSize, fitting, this.limit * 2);
      this.recovered();
      if (missing) {
        logger.warn(
          `Sink "${sink.name}" passed over ${missing} ${missing === 1 ? 'entry' : 'entries'} up to sequence ${next.seq}: pruned or removed before it got them.`,
        );
      }
      if (!isBehind(next, ends)) return (await this.hold(0)) !== undefined;
    }
    return false;
  }

  private send(entries: ForwardedEntry[]): Promise<void> {
    const renew = async (): Promise<boolean> => (await this.hold(this.sink.leaseMs)) !== undefined;
    return deliver(this.sink, entries, { renew, stopping: this.stopping.signal });
  }

  /** Whether the cursor may pass an entry that has failed alone. If it is left behind, that is noted first. */
  private async settle(entry: ForwardedEntry, next: Place, error: unknown): Promise<boolean> {
    const { store, sink } = this;
    if (sink.onRefused === 'wait' || !this.active) return false;
    const verdict = await this.refusals.judge(entry, {
      failures: this.failures,
      later: async () => (await store.batch(next, LOOK_AHEAD)).entries,
      accepts: async (one) => {
        if (!this.active || !(await this.hold(sink.leaseMs))) throw error;
        return this.send([one]).then(
          () => true,
          () => false,
        );
      },
    });
    if (verdict === undefined || verdict === 'accepted') return verdict === 'accepted';
    await store.noteRefusal(sink.name, entry.id);
    const fate = verdict === 'truncated' ? 'has got it without its values' : 'goes on without it';
    logger.error(
      `Sink "${sink.name}" keeps refusing entry ${entry.id} while it takes others, and ${fate}. The whole entry is in the database. The refusal: ${messageOf(error)}`,
    );
    return true;
  }

  /** Saves what the sink has accepted, and extends the lease or with 0 ends it. Undefined if the lease is lost. */
  private async hold(leaseMs: number): Promise<Place | undefined> {
    const { store, owner, unsaved } = this;
    const lease = { name: this.sink.name, owner, leaseMs };
    const place = await store.database.write((connection) => store.cursors.hold(connection, lease, unsaved));
    this.unsaved = undefined;
    return place;
  }

  private recovered(): void {
    if (this.error !== null) logger.log(`Sink "${this.sink.name}" is being served again.`);
    this.error = null;
    this.failures = 0;
  }

  /** Returns when to try again. An outage is logged at its 1st, 2nd, 4th... attempt, and only if the reason is new. */
  private failed(error: unknown): number {
    const message = messageOf(error);
    if (Number.isInteger(Math.log2(++this.failures)) && (this.failures === 1 || message !== this.error)) {
      logger.error(`Entries are waiting for sink "${this.sink.name}": ${message}`);
    }
    this.error = message;
    return backoffMs(this.failures, LONGEST_BACKOFF_MS);
  }
}
