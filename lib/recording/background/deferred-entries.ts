import { outsideScope } from '../../context/scope.js';
import type { EntryRow } from '../../entry/entry-row.js';
import { waitAtMost } from '../../entry/time-limit.js';
import type { BackgroundQueue } from './background-queue.js';

/** How many times the queue's capacity may wait for room in it, as the entries of large reads do. */
const OVERFLOW_FACTOR = 10;

/** Entries on their way to the background queue, and the callers that would like to see them stored. */
export class DeferredEntries {
  private readonly underWay = new Set<Promise<unknown>>();
  private feeding: Promise<void> = Promise.resolve();
  private overflow = 0;
  private stalled: Promise<void> | undefined;

  constructor(
    private readonly queue: BackgroundQueue,
    private readonly capacity: number,
    private readonly patienceMs: number,
  ) {}

  /** Makes `queued()` wait for work that may still lead to entries. The work must not reject. */
  track(work: Promise<void>): Promise<void> {
    const tracked = work.finally(() => this.underWay.delete(tracked));
    this.underWay.add(tracked);
    return tracked;
  }

  /** Resolves when the work that is under way now has handed over its entries. */
  async queued(): Promise<void> {
    await Promise.all(this.underWay);
  }

  /** Hands rows to the queue together, so that one statement stores them. What does not fit waits for room. */
  async push(rows: readonly EntryRow[]): Promise<void> {
    const fits = this.queue.size + rows.length <= this.capacity;
    const tooMany = this.overflow > 0 && this.overflow + rows.length > this.capacity * OVERFLOW_FACTOR;
    if (fits || tooMany || rows.length === 1) return rows.forEach((row) => this.queue.push(row));
    this.overflow += rows.length;
    await (this.feeding = outsideScope(() => this.feeding.then(() => this.feed(rows))));
  }

  /**
   * Waits until the entries of `work` are stored, but not for long: the caller may itself hold the
   * connection that they need. After one wait in vain, nobody waits until the queue has moved.
   */
  async waitFor(work: Promise<void>): Promise<void> {
    if (this.stalled) return;
    const stored = work.then(() => this.drain());
    if (await waitAtMost(this.patienceMs, stored)) return;
    this.stalled ??= stored.finally(() => (this.stalled = undefined));
  }

  /** Gives entries that were held up the chance to be stored before a later one. */
  async letPass(): Promise<void> {
    if (this.queue.size) await waitAtMost(this.patienceMs, this.drain());
  }

  private async feed(rows: readonly EntryRow[]): Promise<void> {
    // Half, to leave room for the failures and calls that arrive meanwhile.
    const step = Math.ceil(this.capacity / 2);
    for (let at = 0; at < rows.length; at += step) {
      await this.drain();
      for (const row of rows.slice(at, at + step)) this.queue.push(row);
    }
    this.overflow -= rows.length;
  }

  /** The queue reports its own failures. */
  private drain(): Promise<void> {
    return this.queue.flush().catch(() => undefined);
  }
}
