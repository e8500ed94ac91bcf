import type { Keyring } from '../../entry/keyring.js';
import type { Database } from '../../storage/database.js';
import type { ChainChecks } from '../../storage/tables/chain-checks.js';
import type { EntryTable } from '../../storage/tables/entry-table.js';
import { MOST_ERRORS, type Findings } from './findings.js';
import { checkDigest } from './own-hashes.js';

interface Parts {
  database: Database;
  keyring: Keyring;
  checks: ChainChecks;
  entries: EntryTable;
}

const IDS_PER_SCAN = 50_000;
/** The rest are checked once they are sealed. */
const WAITING_CHECKED = 50;

/** Finds the entries, links and marks that a walk along the chain does not come to. */
export async function findOutsiders(
  { database, checks, entries, keyring }: Parts,
  findings: Findings,
  afterId: string | undefined,
  signal: AbortSignal | undefined,
): Promise<void> {
  let after = afterId;
  do {
    signal?.throwIfAborted();
    after = await database.read(async (connection) => {
      const range = await checks.idRange(connection, after, IDS_PER_SCAN);
      // A forged entry may have any id, so the first and the last range are open.
      const through = range.isLast ? undefined : range.through;
      for (const id of await checks.unlinked(connection, after, through, MOST_ERRORS))
        reportUnsealed(findings, id);
      return through;
    });
  } while (after !== undefined);

  await database.read(async (connection) => {
    for (const place of await checks.linksOutOfRange(connection, MOST_ERRORS)) {
      const where = place.sequence < 1 ? "before the chain's start" : 'beyond the end of any chain';
      findings.add('chain_broken', place, `Link ${place.sequence} lies ${where}: it was forged.`);
    }
    for (const entryId of await checks.strayMarks(connection, MOST_ERRORS)) {
      const message = `Entry ${entryId} is marked as waiting, but it is gone or sealed already.`;
      findings.add('stray_mark', { entryId }, message);
    }
    for (const { id, row, link } of await checks.waitingEntries(connection, entries, WAITING_CHECKED)) {
      if (!link) checkDigest({ entryId: id }, row, keyring, findings);
    }
  });
}

export function reportUnsealed(findings: Findings, entryId: string): void {
  const message = `Entry ${entryId} is neither sealed nor waiting: it was inserted by hand, or its link or mark was removed.`;
  findings.add('entry_unsealed', { entryId }, message);
}
