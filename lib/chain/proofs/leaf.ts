import { hashedFields } from '../../entry/digest.js';
import type { EntryRow, Link } from '../../entry/entry-row.js';

/** Holds the place of an entry that was pruned before the tree came to it. */
export const PRUNED_LEAF = '["audit-chain/pruned"]';

/** What the tree holds of a sealed entry. It needs no key, and erasure leaves it as it is. */
export function leafOf(link: Link, row: EntryRow): string {
  const { sequence, entryId, keyId, prevHash, hash } = link;
  const place = [row.digest, keyId, prevHash, hash];
  return JSON.stringify(['audit-chain/leaf', sequence, entryId, ...hashedFields(row), ...place]);
}
