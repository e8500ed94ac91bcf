import { logger } from '../../context/logger.js';
import { AuditError, AuditRecordError, messageOf } from '../../entry/errors.js';

/** What happens to a change whose entry cannot be stored. */
export type OnError = 'throw' | 'log';

/** Applies `onError`, and keeps count of the entries that were given up. */
export class Losses {
  /** Since this process started. */
  count = 0;

  constructor(readonly onError: OnError = 'throw') {}

  /** Throws, or with `onError: 'log'` reports the loss and returns. */
  handle(error: unknown, entries: number): void {
    if (this.onError === 'log') return this.report(error, entries);
    if (error instanceof AuditError) throw error;
    throw new AuditRecordError(
      `The audit entry could not be recorded, so its change is rolled back: ${messageOf(error)}`,
      { cause: error },
    );
  }

  report(error: unknown, entries: number): void {
    this.count += entries;
    logger.error(
      `${entries} audit ${entries === 1 ? 'entry was' : 'entries were'} lost: ${messageOf(error)}`,
    );
  }
}
