import { setTimeout as sleep } from 'node:timers/promises';

const TRIES = 50;
const LONGEST_PAUSE_MS = 200;

/** Runs a transaction again after an error that `isPassing`. The pauses are random, so that rivals draw apart. */
export async function repeated<T>(
  transaction: () => Promise<T>,
  isPassing: ((error: unknown) => boolean) | undefined,
): Promise<T> {
  for (let tries = 1; ; tries++) {
    try {
      return await transaction();
    } catch (error) {
      if (tries === TRIES || !isPassing?.(error)) throw error;
    }
    await sleep(Math.random() * Math.min(2 ** tries, LONGEST_PAUSE_MS));
  }
}
