import { outsideScope } from '../../context/scope.js';

const FIRST_DELAY_MS = 200;

/** Doubles with each failure up to `longestMs`. The jitter keeps instances from retrying in step. */
export function backoffMs(failures: number, longestMs: number): number {
  return Math.min(longestMs, FIRST_DELAY_MS * 2 ** (failures - 1)) * (0.5 + Math.random() / 2);
}

/** A timer that neither keeps the process alive nor inherits the request that set it. */
export function inBackground(delayMs: number, fn: () => unknown): NodeJS.Timeout {
  return outsideScope(() => setTimeout(fn, delayMs).unref());
}

/** Waits for `work`, but no longer than `limitMs`. The caller is waiting, so this does keep the process alive. */
export async function waitAtMost(limitMs: number, work: Promise<unknown> | undefined): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  try {
    await Promise.race([work, new Promise((resolve) => (timer = setTimeout(resolve, limitMs)))]);
  } finally {
    clearTimeout(timer);
  }
}
