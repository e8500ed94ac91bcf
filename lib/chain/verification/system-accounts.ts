import type { EntryRow, Link } from '../../entry/entry-row.js';
import type { Keyring } from '../../entry/keyring.js';
import { ofSystemEvents } from '../../storage/tables/conditions.js';
import type { EntryTable } from '../../storage/tables/entry-table.js';
import type { ErasureLedger } from './erasure-ledger.js';
import type { Findings } from './findings.js';
import { checkOwnHashes, mayAccount } from './own-hashes.js';

interface Parts {
  entries: EntryTable;
  keyring: Keyring;
}

async function* sealedSystemEntries(entries: EntryTable, event: string): AsyncGenerator<[Link, EntryRow]> {
  for await (const page of entries.pages(ofSystemEvents([event]))) {
    for (const { link, row } of page) if (link && mayAccount(link, row)) yield [link, row];
  }
}

/** With keys given, links must have one from the start, unless a genuine entry names a later place. */
export async function keysEnabledAt({ entries, keyring }: Parts, findings: Findings): Promise<number | null> {
  if (keyring.writeKeyId === null) return null;
  for await (const [link, row] of sealedSystemEntries(entries, 'keys_enabled')) {
    if (link.keyId !== null && checkOwnHashes(link, row, keyring, findings) !== 'damaged')
      return link.sequence;
  }
  return 1;
}

/** For a verification of part of the chain, which may not have met the erasures that concern it. */
export async function lookUpErasures(
  { entries, keyring }: Parts,
  ledger: ErasureLedger,
  keyedFrom: number | null,
  findings: Findings,
): Promise<void> {
  for await (const [link, row] of sealedSystemEntries(entries, 'erased')) {
    if (link.keyId === null && link.sequence >= (keyedFrom ?? Infinity)) continue;
    if (checkOwnHashes(link, row, keyring, findings) !== 'damaged') ledger.account(row);
  }
}
