import { AuditError } from './errors.js';

/** Stops waiting for work that cannot be cancelled, and gives or throws what `overdue` does. */
export async function orElse<T>(limitMs: number, work: PromiseLike<T> | T, overdue: () => T): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  try {
    return await Promise.race([
      work,
      new Promise((done) => (timer = setTimeout(done, limitMs))).then(overdue),
    ]);
  } finally {
    clearTimeout(timer);
  }
}

/** `what` begins the sentence of the error. */
export async function withinTime<T>(limitMs: number, what: string, work: () => T | Promise<T>): Promise<T> {
  return orElse(limitMs, work(), () => {
    throw new AuditError(`${what} did not answer within ${limitMs} ms.`);
  });
}

/** Whether `work` has ended in time. The caller is waiting, so this keeps the process alive. */
export function waitAtMost(limitMs: number, work: Promise<unknown> | undefined): Promise<boolean> {
  return orElse(limitMs, work?.then(() => true) ?? true, () => false);
}
