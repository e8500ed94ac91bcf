import { ERASABLE_PARTS, ERASED, type AuditEntry, type ErasablePart, type Values } from './audit-entry.js';
import { isRecord } from './checks.js';
import type { ParentMark } from './parent-mark.js';

export const FORMAT_VERSION = 1;

/** Holds the place of a personal value in `oldValues` and `newValues`. */
export const PERSONAL = '***PERSONAL***';

/** An entry as the exact texts that are stored and hashed. docs/reference/format.md specifies each. */
export interface EntryRow {
  version: number;
  chained: boolean;
  keyId: string | null;
  kind: string;
  event: string;
  hook: string | null;
  outcome: string;
  severity: string;
  entityType: string | null;
  entityId: string | null;
  formerEntityId: string | null;
  description: string | null;
  oldValues: string | null;
  newValues: string | null;
  personalValues: string | null;
  userId: string | null;
  userType: string | null;
  impersonatorId: string | null;
  tenantId: string | null;
  ipAddress: string | null;
  userAgent: string | null;
  path: string | null;
  requestId: string | null;
  transactionId: string | null;
  batchId: string | null;
  context: string | null;
  meta: string | null;
  createdAt: string;
  actorSalt: string | null;
  personalSalt: string | null;
  valuesSalt: string | null;
  erased: string | null;
  digest: string;
}

export const JSON_FIELDS = ['oldValues', 'newValues', 'meta', 'context'] as const;
export type JsonField = (typeof JSON_FIELDS)[number];

/** The stored texts that only verification needs. */
export const PROOF_FIELDS = [
  'keyId',
  'digest',
  'actorSalt',
  'personalSalt',
  'valuesSalt',
  'personalValues',
  'erased',
] as const;

/** A new entry, on its way to the table. */
export type NewRow = EntryRow & { parents?: ParentMark[] };

/** An entry's place in the chain. */
export interface Link {
  sequence: number;
  entryId: string;
  keyId: string | null;
  prevHash: string;
  hash: string;
}

/** An entry as read back, with its link once it is sealed. */
export interface StoredEntry {
  id: string;
  row: EntryRow;
  link: Link | null;
}

/** Roughly how much room a row takes, for cutting batches by size. */
export function rowLength(row: EntryRow): number {
  const texts = [row.oldValues, row.newValues, row.personalValues, row.meta, row.context, row.description];
  return texts.reduce((sum, text) => sum + (text?.length ?? 0), 500);
}

/** A stored JSON object. Text that someone has damaged is shown as it is, so that the trail stays readable. */
export function parseValues(json: string | null): Values | null {
  if (json === null) return null;
  try {
    const value: unknown = JSON.parse(json);
    return isRecord(value) ? value : { $unreadable: json };
  } catch {
    return { $unreadable: json };
  }
}

export function erasedParts(row: EntryRow): ErasablePart[] {
  const commitments = parseValues(row.erased);
  return commitments ? ERASABLE_PARTS.filter((part) => commitments[part] !== undefined) : [];
}

export function toAuditEntry({ id, row, link }: StoredEntry): AuditEntry {
  const { version, keyId, personalValues, actorSalt, personalSalt, valuesSalt, digest, ...fields } = row;
  const erased = erasedParts(row);
  const personal = parseValues(personalValues);
  const values = (json: string | null, own: unknown): Values | null => {
    const parsed = parseValues(json);
    if (isRecord(own) && Object.keys(own).length) return { ...parsed, ...own };
    if (!parsed || !erased.includes('personal')) return parsed;
    return Object.fromEntries(
      Object.entries(parsed).map(([key, value]) => [key, value === PERSONAL ? ERASED : value]),
    );
  };
  return {
    id,
    ...(fields as typeof fields & Pick<AuditEntry, 'kind' | 'outcome' | 'severity'>),
    oldValues: values(row.oldValues, personal?.old),
    newValues: values(row.newValues, personal?.new),
    context: parseValues(row.context),
    meta: parseValues(row.meta),
    createdAt: new Date(row.createdAt),
    erased,
    sequence: link?.sequence ?? null,
    prevHash: link?.prevHash ?? null,
    hash: link?.hash ?? null,
  };
}
