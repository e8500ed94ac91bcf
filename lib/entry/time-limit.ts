import { AuditError } from './errors.js';

/** Stops waiting for work that cannot be cancelled. `what` begins the sentence of the error. */
export async function withinTime<T>(limitMs: number, what: string, work: () => T | Promise<T>): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const overdue = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new AuditError(`${what} did not answer within ${limitMs} ms.`)), limitMs);
  });
  try {
    return await Promise.race([work(), overdue]);
  } finally {
    clearTimeout(timer);
  }
}
