// What the API sends. The page is compiled against these too, so nothing here may need Node's types.
import type { ChainError } from '../../chain/verification/findings.js';
import type { AuditEntry } from '../../entry/audit-entry.js';

/** An entry as the viewer's API sends it: its time is ISO 8601 text. */
export type EntryJson = Omit<AuditEntry, 'createdAt'> & {
  createdAt: string;
  /** What the `names` option calls its user, impersonator and record today. It is no part of the entry. */
  '@names'?: { user?: string; impersonator?: string; record?: string };
};

/** What checking one entry's hashes and its link has found. `unchecked` means that a key is missing. */
export interface EntryCheck {
  state: 'sound' | 'damaged' | 'unchecked';
  problems: string[];
}

export interface EntryPage {
  value: EntryJson[];
  '@odata.count'?: number;
  '@odata.nextLink'?: string;
}

/** The part of the statistics that the page shows. */
export interface Stats {
  total: number;
  byDay: { day: string; count: number }[];
  byEvent: { event: string; count: number }[];
  byEntity: { entityType: string; count: number }[];
  byUser: { userId: string; count: number; name?: string }[];
}

/** A tenant gets `state` and `tenantId` alone. */
export interface ChainStatus {
  /** `intact` says that no check has found damage. The two times below say how far the checks went. */
  state: 'intact' | 'broken' | 'unknown';
  tenantId?: string;
  message?: string;
  errors?: ChainError[];
  sequence?: number;
  unchecked?: number;
  waiting?: number;
  lost?: number;
  checkpointAt?: string | null;
  verifiedAt?: string | null;
  /** When this process last found the newest links sound, and when all of them. */
  newestSoundAt?: string | null;
  wholeSoundAt?: string | null;
  /** Set while this process verifies the whole chain. */
  verifying?: { done: number; total: number };
}
