import { Findings } from '../../chain/verification/findings.js';
import { checkOwnHashes } from '../../chain/verification/own-hashes.js';
import { parseValues, type StoredEntry } from '../../entry/entry-row.js';
import type { Keyring } from '../../entry/keyring.js';
import type { Connection } from '../../storage/dialect.js';
import { raw, sql } from '../../storage/sql.js';
import { ofSystemEvents } from '../../storage/tables/conditions.js';
import type { EntryTable } from '../../storage/tables/entry-table.js';
import type { AuditHold } from './hold-options.js';

/** The `entityId` of the entries that place and release holds, by which an index finds them among the other system entries. */
export const HOLDS_KEY = 'holds';

/** A hold, with the types that it is on. */
export type Hold = AuditHold & { types: string[] };

function holdOf({ id, row }: StoredEntry): Hold {
  const meta = parseValues(row.meta) ?? {};
  const text = (name: string): string | null => (typeof meta[name] === 'string' ? meta[name] : null);
  return {
    id,
    entityType: text('entityType'),
    entityId: text('entityId'),
    children: meta.children === true,
    userId: text('userId'),
    tenantId: text('tenantId'),
    reason: text('reason') ?? '',
    placedAt: new Date(row.createdAt),
    placedBy: row.userId,
    types: Array.isArray(meta.types) ? meta.types.map(String) : [],
  };
}

/**
 * The holds in force, oldest first. The chain is their only store, so they are as evident as any entry.
 * A release counts only if it verifies. A hold that fails to could have been on anything, and so is on everything.
 */
export async function readHolds(
  { entries, keyring }: { entries: EntryTable; keyring: Keyring },
  connection: Connection,
): Promise<(Hold & { isDamaged: boolean })[]> {
  const where = sql`${ofSystemEvents(['hold', 'released'])} AND e.entity_id = ${HOLDS_KEY}`;
  const holds = new Map<unknown, Hold & { isDamaged: boolean }>();
  const keyed = new Map<unknown, string>();
  for (const entry of await entries.select(connection, where, raw('ORDER BY e.id'))) {
    const { id, row, link } = entry;
    const standing = link ? checkOwnHashes(link, row, keyring, new Findings()) : 'damaged';
    const isDamaged = standing === 'damaged';
    if (row.event === 'hold') {
      holds.set(id, { ...holdOf(entry), isDamaged });
      if (row.keyId !== null) keyed.set(id, standing);
      continue;
    }
    const { holdId } = parseValues(row.meta) ?? {};
    // Anyone can name a key that nobody has, so a release must be as well attested as its hold.
    const isWeaker =
      row.keyId === null ? keyed.has(holdId) : standing !== 'sound' && keyed.get(holdId) === 'sound';
    if (!isDamaged && !isWeaker) holds.delete(holdId);
  }
  return [...holds.values()];
}
