import { randomFillSync } from 'node:crypto';
import type { ErasablePart } from './audit-entry.js';
import { parseValues, type EntryRow, type Link } from './entry-row.js';
import type { Hasher } from './keyring.js';
import { sha256 } from './sha256.js';

// Every input below is an array of well-formed strings, small integers, booleans and nulls.
// For those, JSON.stringify gives the canonical form.

/** What erasing each part destroys: its salt, then its fields. */
export const PART_FIELDS = {
  actor: ['actorSalt', 'ipAddress', 'userAgent'],
  personal: ['personalSalt', 'personalValues'],
  values: ['valuesSalt', 'description', 'path', 'oldValues', 'newValues', 'meta'],
} as const satisfies Record<ErasablePart, readonly (keyof EntryRow)[]>;

/** The commitment to what a part holds now; null if it holds nothing. */
export function commitment(row: EntryRow, part: ErasablePart): string | null {
  const input: (string | null)[] = [`audit-chain/${part}`];
  let isBlank = true;
  for (const field of PART_FIELDS[part]) {
    const text = row[field];
    input.push(text);
    if (text !== null) isBlank = false;
  }
  return isBlank ? null : sha256(JSON.stringify(input));
}

/** All that the digest and the leaf cover of an entry, in their order. */
export function hashedFields(row: EntryRow): unknown[] {
  const kept = parseValues(row.erased);
  // A kept commitment counts only while its part is blank, so erasure can blank but never alter.
  const part = (name: ErasablePart): unknown => commitment(row, name) ?? kept?.[name] ?? null;
  return [
    row.version,
    row.keyId,
    row.chained,
    row.kind,
    row.event,
    row.hook,
    row.outcome,
    row.severity,
    row.entityType,
    row.entityId,
    row.formerEntityId,
    row.userId,
    row.userType,
    row.impersonatorId,
    row.tenantId,
    row.requestId,
    row.transactionId,
    row.createdAt,
    part('actor'),
    part('personal'),
    part('values'),
  ];
}

export function entryDigest(row: EntryRow, hasher: Hasher): string {
  const input = hashedFields(row);
  input.unshift('audit-chain/entry');
  return hasher(JSON.stringify(input));
}

export function linkHash(link: Omit<Link, 'hash'>, digest: string, hasher: Hasher): string {
  return hasher(
    JSON.stringify(['audit-chain/link', link.keyId, link.sequence, link.entryId, digest, link.prevHash]),
  );
}

/** What the first link of a chain follows. */
export function genesisHash(chainId: string): string {
  return sha256(JSON.stringify(['audit-chain/genesis', chainId]));
}

const pool = Buffer.alloc(16 * 256);
let used = pool.length;

/** 128 random bits as hex, drawn from a pool because each call into OpenSSL costs more than a hash. */
export function randomHex(): string {
  if (used === pool.length) {
    randomFillSync(pool);
    used = 0;
  }
  return pool.toString('hex', used, (used += 16));
}
