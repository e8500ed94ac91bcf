import { entryDigest, linkHash } from '../../entry/digest.js';
import { DatabaseBusyError } from '../../storage/database.js';
import { SealRefusedError, type Sealer, type SealerParts } from './sealer.js';

/** How long verification waits for a transaction that has SQLite's one connection. */
const PATIENCE_MS = 250;

/** What keeps entries from being sealed shows in a verification, as entries that wait or as a finding. */
export async function sealIfPossible(parts: SealerParts & { sealer: Sealer }): Promise<void> {
  const { dialect } = parts.database;
  // Links are for ever, so someone who verifies with a mistyped secret must not add any.
  if ((await keyOfNewest(parts)).fit !== 'fits') return;
  try {
    await parts.sealer.seal(PATIENCE_MS);
  } catch (error) {
    const expected = error instanceof SealRefusedError || error instanceof DatabaseBusyError;
    if (!expected && !dialect.isReadOnly(error) && !dialect.isDuplicate(error)) throw error;
  }
}

interface KeyFit {
  keyId: string | null;
  fit: 'fits' | 'missing' | 'wrong';
}

/** Whether this process has the key that made the newest link, or the first entry of a chain with no links. */
export function keyOfNewest({ database, chain, checks, entries, keyring }: SealerParts): Promise<KeyFit> {
  return database.read(async (connection) => {
    const length = (await chain.head(connection))?.sequence ?? 0;
    const [sample] = length
      ? (await chain.links(connection, length - 1, 1)).items
      : await checks.waitingEntries(connection, entries, 1);
    const { link, row } = sample ?? {};
    const keyId = (link ?? row)?.keyId ?? null;
    if (keyId === null || !row) return { keyId, fit: 'fits' };
    const hasher = keyring.hasher(keyId);
    if (!hasher) return { keyId, fit: 'missing' };
    const fits = link
      ? linkHash(link, row.digest, hasher) === link.hash
      : entryDigest(row, hasher) === row.digest;
    return { keyId, fit: fits ? 'fits' : 'wrong' };
  });
}
