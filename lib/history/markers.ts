import { ERASED, REDACTED, type Values } from '../entry/audit-entry.js';
import { isRecord } from '../entry/checks.js';
import type { UnknownReason } from './record-state.js';

export function isOmitted(value: unknown): value is Values {
  return isRecord(value) && typeof value.$omitted === 'string' && typeof value.sha256 === 'string';
}

/** What kind of stand-in a recorded value is or contains, if any. */
export function markerIn(value: unknown): UnknownReason | undefined {
  if (value === REDACTED) return 'masked';
  if (value === ERASED) return 'erased';
  if (typeof value !== 'object' || value === null) return undefined;
  if (isOmitted(value)) return 'omitted';
  for (const item of Object.values(value)) {
    const reason = markerIn(item);
    if (reason) return reason;
  }
  return undefined;
}
