import { commitment, entryDigest, linkHash } from '../../entry/digest.js';
import { FORMAT_VERSION, erasedParts, parseValues, type EntryRow, type Link } from '../../entry/entry-row.js';
import type { Keyring } from '../../entry/keyring.js';
import { SYSTEM_TYPE } from '../../entry/system-entries.js';
import type { Findings, Place } from './findings.js';

/** `unchecked` means that a key is missing. */
export type Standing = 'sound' | 'unchecked' | 'damaged';

/** Checks what an entry and its link say of themselves, without looking at their neighbours. */
export function checkOwnHashes(link: Link, row: EntryRow, keyring: Keyring, findings: Findings): Standing {
  const standing = checkDigest(link, row, keyring, findings);
  if (standing === 'damaged') return standing;
  const hasher = keyring.hasher(link.keyId);
  if (!hasher) {
    findings.keyMissing(link.keyId!, link);
    return 'unchecked';
  }
  if (linkHash(link, row.digest, hasher) === link.hash) return standing;
  // A digest that the same key made has shown that its secret is right.
  const orKey = link.keyId === row.keyId ? '' : orWrongSecret(link.keyId);
  const message = `Link ${link.sequence} does not match entry ${link.entryId}: one of them was altered, moved or replaced${orKey}.`;
  findings.add('link_altered', link, message);
  return 'damaged';
}

/** Checks a chained entry, sealed or not, against its own digest. */
export function checkDigest(place: Place, row: EntryRow, keyring: Keyring, findings: Findings): Standing {
  if (row.version !== FORMAT_VERSION) {
    const message = `Entry ${place.entryId} says it is in format ${row.version}. It was altered, or written by a later version of nestjs-audit-chain.`;
    findings.add('unknown_format', place, message);
    return 'damaged';
  }
  const hasher = keyring.hasher(row.keyId);
  if (!hasher) {
    findings.keyMissing(row.keyId!, place);
    return 'unchecked';
  }
  if (entryDigest(row, hasher) === row.digest && row.chained && isErasureTidy(row)) return 'sound';
  const message = `Entry ${place.entryId} does not match its digest: it was altered${orWrongSecret(row.keyId)}.`;
  findings.add('entry_altered', place, message);
  return 'damaged';
}

export function isSystemEntry(row: EntryRow): boolean {
  return row.kind === 'system' && row.entityType === SYSTEM_TYPE;
}

/**
 * Whether an entry can account for a gap or a blank. Just after keys are turned on, entries without
 * one are still sealed, and anyone with write access can make those.
 */
export function mayAccount(link: Link, row: EntryRow): boolean {
  return isSystemEntry(row) && (link.keyId === null || row.keyId !== null);
}

export function orWrongSecret(keyId: string | null): string {
  return keyId === null ? '' : `, or the secret given for key ${JSON.stringify(keyId)} is wrong`;
}

/** The `erased` column may name only parts that are blank, and nothing else. */
export function isErasureTidy(row: EntryRow): boolean {
  if (row.erased === null) return true;
  const kept = parseValues(row.erased)!;
  const parts = erasedParts(row);
  return (
    parts.length > 0 &&
    parts.length === Object.keys(kept).length &&
    parts.every((part) => typeof kept[part] === 'string' && commitment(row, part) === null)
  );
}
