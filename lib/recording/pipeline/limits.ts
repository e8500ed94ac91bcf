import { milliseconds, shape, wholeNumber } from '../../entry/checks.js';

/** Size and time caps. A value past one is stored as a marked digest of itself. */
export interface AuditLimits {
  /** The old values, new values and `meta` of one entry together, in bytes. Defaults to 4 MiB. */
  entryBytes: number;
  /** How deep a value may nest. Defaults to 64. */
  depth: number;
  /** The `context` of an entry, in bytes. Defaults to 64 KiB. */
  contextBytes: number;
  /** How long a custom logger or an `@AuditAlter()` method may take. Defaults to 5,000. */
  loggerTimeoutMs: number;
  /** How many entries may wait in memory to be stored outside a transaction. Defaults to 10,000. */
  queuedEntries: number;
  /** How much memory those entries may take, in bytes. Defaults to 128 MiB. */
  queuedBytes: number;
  /**
   * How much of `spoolDir` one data source may fill, in bytes. Defaults to 1 GiB.
   *
   * Processes that share a directory see each other's files every 5 s, so together they can pass
   * `spoolBytes` by what they write in that time.
   */
  spoolBytes: number;
}

export const DEFAULT_LIMITS: AuditLimits = {
  entryBytes: 4 * 1024 * 1024,
  depth: 64,
  contextBytes: 64 * 1024,
  loggerTimeoutMs: 5000,
  queuedEntries: 10_000,
  queuedBytes: 128 * 1024 * 1024,
  spoolBytes: 1024 ** 3,
};

export const LIMITS_CHECK = shape({
  entryBytes: wholeNumber(256, 64 * 1024 * 1024),
  depth: wholeNumber(1, 500),
  contextBytes: wholeNumber(256, 1024 * 1024),
  loggerTimeoutMs: milliseconds,
  queuedEntries: wholeNumber(1, 10_000_000),
  queuedBytes: wholeNumber(1024, 2 ** 40),
  spoolBytes: wholeNumber(4096, 2 ** 50),
});
