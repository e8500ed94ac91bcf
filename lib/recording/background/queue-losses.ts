import type { Losses } from '../pipeline/losses.js';
import { inBackground } from './retry.js';

const QUIET_MS = 10_000;

/** Counts each loss at once, and logs them in sums, so that an outage does not flood the log. */
export class QueueLosses {
  private readonly unlogged = new Map<string, number>();
  private quiet: NodeJS.Timeout | undefined;

  constructor(private readonly losses: Losses) {}

  add(reason: string, entries: number): void {
    this.losses.count += entries;
    // A reason may quote its entry, so there could be as many reasons as entries.
    const key =
      this.unlogged.size < 5 || this.unlogged.has(reason) ? reason : 'for other reasons like those above';
    this.unlogged.set(key, (this.unlogged.get(key) ?? 0) + entries);
    if (!this.quiet) this.log();
  }

  log(): void {
    clearTimeout(this.quiet);
    this.quiet = this.unlogged.size ? inBackground(QUIET_MS, () => this.log()) : undefined;
    for (const [reason, entries] of this.unlogged) {
      // Reporting counts them again.
      this.losses.count -= entries;
      this.losses.report(reason, entries);
    }
    this.unlogged.clear();
  }
}
