import { randomUUID } from 'node:crypto';
import type { AuditEntry } from '../entry/audit-entry.js';
import { enforce, must, shape } from '../entry/checks.js';
import { Keyring } from '../entry/keyring.js';
import { Recorder, type Facts } from '../recording/pipeline/recorder.js';
import { CallLog, reportUnrecorded } from './call-log.js';
import { FETCH_OPTION_CHECKS, recordedFetch, type FetchOptions } from './recorded-fetch.js';

/** Is given the entry of each call, already redacted, with a UUID for its id. It is not waited for. */
export type CallLogger = ((entry: AuditEntry) => unknown) | { log(entry: AuditEntry): unknown };

const LOGGER_CHECK = must(
  'a function or an object with log()',
  (value) => typeof value === 'function' || typeof (value as { log?: unknown } | null)?.log === 'function',
);

/** A drop-in `fetch` that tells `logger` of each call. It needs no Nest application and no database. */
export function auditFetch(logger: CallLogger, options: FetchOptions = {}): typeof fetch {
  enforce(LOGGER_CHECK, logger, 'auditFetch(logger)');
  enforce(shape(FETCH_OPTION_CHECKS), options, 'auditFetch(options)');
  const recorder = new Recorder({}, new Keyring(undefined));
  const tell = async (facts: Facts): Promise<void> => {
    const unstored = { chained: false, erased: [], sequence: null, prevHash: null, hash: null };
    const entry: AuditEntry = { id: randomUUID(), ...recorder.draft(recorder.stamp(), facts), ...unstored };
    await (typeof logger === 'function' ? logger(entry) : logger.log(entry));
  };
  const destination = {
    isSecret: recorder.isSecret,
    store: (facts: Facts) => void tell(facts).catch(reportUnrecorded),
    storeWhenKnown: (facts: Promise<Facts>) => void facts.then(tell).catch(reportUnrecorded),
  };
  return recordedFetch(new CallLog(destination, options, 'fetch'), options.fetch);
}
