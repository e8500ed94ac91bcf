import { logger } from '../../context/logger.js';
import { outsideScope } from '../../context/scope.js';
import { messageOf } from '../../entry/errors.js';
import { waitAtMost } from '../../entry/time-limit.js';
import { DatabaseBusyError } from '../../storage/database.js';
import { backoffMs, inBackground } from './retry.js';

const LONGEST_BACKOFF_MS = 5000;
/** The pause between attempts while someone waits for them, or while SQLite's connection is taken. */
const EAGER_MS = 200;

/** Repeats a step until there is nothing left to do, and backs off while it fails. */
export class Drain {
  /** Why the last step failed, until one succeeds. */
  failure: { error: unknown } | undefined;
  private running: Promise<void> | undefined;
  private retry: NodeJS.Timeout | undefined;
  private failures = 0;
  private failedAt = 0;
  private steps = 0;
  private logged = false;
  private readonly watchers = new Set<() => void>();

  constructor(
    private readonly work: {
      hasNext(): boolean;
      /** Stores one batch. */
      next(): Promise<void>;
      onFailure(): void;
    },
  ) {}

  /** Starts, unless it is at work already or is backing off. */
  wake(): void {
    if (this.running || this.retry) return;
    // Not at once, so that entries which are made together are stored together.
    this.running = outsideScope(() => Promise.resolve().then(() => this.run()));
  }

  /**
   * Works without back-off until `isDone`. Gives up, and returns false, once nothing has been stored
   * for `patienceMs` and an attempt has failed; with `hard`, after `patienceMs` whatever happens.
   */
  async until(isDone: () => boolean, patienceMs: number, hard = false): Promise<boolean> {
    let deadline = Date.now() + patienceMs;
    while (!isDone()) {
      if (Date.now() >= deadline && (hard || this.failure)) return false;
      const { steps } = this;
      // However many wait, they share the attempts.
      if (performance.now() - this.failedAt >= EAGER_MS) {
        clearTimeout(this.retry);
        this.retry = undefined;
      }
      this.wake();
      let watcher!: () => void;
      await waitAtMost(EAGER_MS, new Promise<void>((resolve) => this.watchers.add((watcher = resolve))));
      this.watchers.delete(watcher);
      if (this.steps > steps && !hard) deadline = Date.now() + patienceMs;
    }
    return true;
  }

  private async run(): Promise<void> {
    try {
      while (this.work.hasNext()) {
        await this.work.next();
        if (this.logged) logger.log('Waiting audit entries are being stored again.');
        [this.failure, this.failures, this.logged] = [undefined, 0, false];
        this.steps++;
        for (const watcher of this.watchers) watcher();
      }
    } catch (error) {
      this.failed(error);
    }
    this.running = undefined;
  }

  private failed(error: unknown): void {
    this.failure = { error };
    this.failedAt = performance.now();
    const busy = error instanceof DatabaseBusyError;
    if (!busy && !this.logged) {
      logger.error(`Audit entries are waiting to be stored: ${messageOf(error)}`);
      this.logged = true;
    }
    this.retry = inBackground(busy ? EAGER_MS : backoffMs(++this.failures, LONGEST_BACKOFF_MS), () => {
      this.retry = undefined;
      this.wake();
    });
    if (!busy) this.work.onFailure();
  }
}
