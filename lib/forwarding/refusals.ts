import { setTimeout as sleep } from 'node:timers/promises';
import { withoutValues, type ForwardedEntry } from './sink.js';

/** After this many failures in a row, entries are sent one at a time. */
export const FAILURES_UNTIL_ALONE = 3;
/** And after this many, the entry itself comes under suspicion. */
const FAILURES_UNTIL_DOUBT = 5;
/** How often it is offered again to a receiver that is known to be up. */
const OFFERS = 10;
const PAUSE_MS = 100;

/** `accepted`: it went through after all. `truncated` and `skipped`: the receiver will never take it whole. */
export type Verdict = 'accepted' | 'truncated' | 'skipped';

export interface Trial {
  /** The failures in a row before the one that has just happened. */
  failures: number;
  /** The entries that wait behind it. */
  later(): Promise<ForwardedEntry[]>;
  /** Rejects only if the trial has to end. */
  accepts(entry: ForwardedEntry): Promise<boolean>;
}

/**
 * Tells an entry that a receiver refuses from a receiver that is down or set up wrongly. No answer says
 * which it is, so the receiver has to show it, by taking a later entry that it has never seen.
 */
export class Refusals {
  /** Later entries that the receiver has taken in trials. */
  private readonly early = new Set<string>();

  /** Leaves out what has been delivered ahead of its turn. */
  due(entries: ForwardedEntry[]): ForwardedEntry[] {
    return this.early.size ? entries.filter(({ uid }) => !this.early.has(uid)) : entries;
  }

  /** The cursor has moved past these. */
  passed(entries: readonly ForwardedEntry[]): void {
    if (this.early.size) for (const { uid } of entries) this.early.delete(uid);
  }

  /** Undefined while nothing shows that the entry is to blame. */
  async judge(entry: ForwardedEntry, trial: Trial): Promise<Verdict | undefined> {
    const round = trial.failures - FAILURES_UNTIL_DOUBT;
    if (round < 0) return undefined;
    const later = this.due(await trial.later());
    // The next ones may be refused too, so each round reaches further.
    const witness = later[Math.min(8 ** (round % 4) - 1, later.length - 1)];
    if (!witness || !(await trial.accepts(witness))) return undefined;
    for (let offer = 0; offer < OFFERS; offer++) {
      if (offer) await sleep(PAUSE_MS);
      // The witness then comes again in its turn, so that the receiver has seen all in order.
      if (await trial.accepts(entry)) return 'accepted';
    }
    // One more success shows that the receiver has not simply gone down again.
    const isTruncated = await trial.accepts(withoutValues(entry));
    if (!isTruncated && !(await trial.accepts(witness))) return undefined;
    this.early.add(witness.uid);
    return isTruncated ? 'truncated' : 'skipped';
  }
}
