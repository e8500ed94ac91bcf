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
