import { sql, type Sql } from '../../storage/sql.js';
import { ErasureLedger } from './erasure-ledger.js';
import { Findings, type VerifyResult } from './findings.js';
import { reportUnsealed } from './outsiders.js';
import { checkDigest, checkOwnHashes } from './own-hashes.js';
import { keysEnabledAt, lookUpErasures } from './system-accounts.js';
import type { ChainRequest, VerifierParts } from './verify-chain.js';

/** Checks the own hashes of the entries that match. It cannot tell that one is missing. */
export async function verifyEntries(
  parts: VerifierParts,
  where: Sql,
  request: Pick<ChainRequest, 'keyedFrom' | 'onProgress' | 'signal'>,
): Promise<VerifyResult> {
  const { database, entries, checks, keyring } = parts;
  const findings = new Findings();
  const erasures = new ErasureLedger();
  const keyedFrom = request.keyedFrom ?? (await keysEnabledAt(parts, findings));
  let [checked, waiting] = [0, 0];
  const chained = sql`${where} AND (e.chained OR c.seq IS NOT NULL)`;
  const { onProgress } = request;
  const total = onProgress
    ? await database.read((connection) => checks.count(connection, entries, chained))
    : 0;

  for await (const page of entries.pages(chained)) {
    request.signal?.throwIfAborted();
    for (const { id, link, row } of page) {
      if (!link) {
        checkDigest({ entryId: id }, row, keyring, findings);
        continue;
      }
      checked++;
      if (link.keyId === null && link.sequence >= (keyedFrom ?? Infinity)) {
        findings.keyStripped(link, request.keyedFrom);
      } else if (checkOwnHashes(link, row, keyring, findings) !== 'damaged' && row.erased !== null) {
        erasures.blank(link, row);
      }
    }
    onProgress?.(checked, Math.max(checked, total));
    const unsealed = page.filter(({ link }) => !link).map(({ id }) => id);
    if (!unsealed.length) continue;
    const outside = await database.read((connection) => checks.unlinkedAmong(connection, unsealed));
    for (const entryId of outside) reportUnsealed(findings, entryId);
    waiting += unsealed.length - outside.length;
  }

  if (erasures.hasOpenBlanks) await lookUpErasures(parts, erasures, keyedFrom, findings);
  const erased = erasures.settle(findings);
  return { ...findings.summary(), checked, waiting, pruned: 0, erased, keyedFrom, head: null };
}
