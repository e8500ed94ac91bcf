import { idLiteral, raw, sql } from '../../storage/sql.js';
import { Findings, type ChainError } from './findings.js';
import type { VerifierParts } from './verify-chain.js';
import { verifyEntries } from './verify-entries.js';

/**
 * Checks one entry: its own hashes, and that its link follows from the one before and leads to the next.
 * A neighbour that is gone is left to the verification of the chain, which knows what has been pruned.
 */
export async function checkEntry(
  parts: VerifierParts,
  id: string,
  keyedFrom: number | undefined,
): Promise<ChainError[]> {
  const { database, entries, chain } = parts;
  const where = sql`e.id = ${idLiteral(id)}`;
  const { errors } = await verifyEntries(parts, where, { keyedFrom });
  const findings = new Findings();
  await database.read(async (connection) => {
    const link = (await entries.select(connection, where, raw('')))[0]?.link;
    if (!link) return;
    const before = await chain.link(connection, link.sequence - 1);
    const after = await chain.link(connection, link.sequence + 1);
    const head = await chain.head(connection);
    const next = after?.prevHash ?? (head?.sequence === link.sequence ? head.hash : link.hash);
    if ((before && before.hash !== link.prevHash) || next !== link.hash)
      findings.add('chain_broken', link, `Link ${link.sequence} does not fit the links beside it.`);
  });
  return [...errors, ...findings.summary().errors];
}
