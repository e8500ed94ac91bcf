import { SealRefusedError } from '../../chain/sealing/sealer.js';
import { Findings } from '../../chain/verification/findings.js';
import { checkOwnHashes } from '../../chain/verification/own-hashes.js';
import type { Link } from '../../entry/entry-row.js';
import { AuditInputError, AuditSetupError, messageOf } from '../../entry/errors.js';
import type { Sessions } from '../../recording/transactions/sessions.js';
import type { Database } from '../../storage/database.js';
import type { LinkedRow } from '../../storage/tables/chain-table.js';
import { paged } from '../../storage/tables/paging.js';
import type { RemovalParts } from './parts.js';

/** Enough that a few damaged links are not taken for a wrong secret. */
const LINKS_TRIED = 20;

/** This work commits by itself, and cannot see what the caller's transaction has recorded. */
export function refuseInTransaction(parts: { sessions: Sessions }, method: string): void {
  if (!parts.sessions.current()) return;
  throw new AuditInputError(
    `${method}() commits in transactions of its own, and was called inside one. Call it after the transaction has ended.`,
  );
}

/** Turns the database's refusal into an error that names the way out. */
export async function explainingDenial<T>(
  parts: { database: Database },
  action: string,
  work: () => Promise<T>,
): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (!parts.database.dialect.isReadOnly(error)) throw error;
    throw new AuditSetupError(
      `This database user may not ${action} audit entries (${messageOf(error)}). Connect as the maintenance role that docs/reference/append-only.md describes.`,
      { cause: error },
    );
  }
}

/** Seals what waits. A dry run does without if it may not. */
export async function sealFirst(parts: RemovalParts, dryRun: boolean): Promise<void> {
  await checkSecrets(parts);
  try {
    await parts.sealer.seal();
  } catch (error) {
    const mayNot = error instanceof SealRefusedError || parts.database.dialect.isReadOnly(error);
    if (!dryRun || !mayNot) throw error;
  }
}

/** One link made with a mistyped secret would fail verification for ever. */
export async function checkSecrets({
  database,
  chain,
  keyring,
}: Pick<RemovalParts, 'database' | 'chain' | 'keyring'>): Promise<void> {
  if (keyring.writeKeyId === null) return;
  const head = await database.read((connection) => chain.head(connection));
  if (!head?.keyId) return;
  const start = head.sequence - LINKS_TRIED;
  const pages = paged<LinkedRow>(
    (last, limit) =>
      database.read((connection) => chain.links(connection, last?.link.sequence ?? start, limit)),
    LINKS_TRIED,
  );
  const keyed: { link: Link; fits: boolean }[] = [];
  for await (const page of pages) {
    for (const { link, row } of page) {
      if (!row || link.keyId === null) continue;
      keyed.push({ link, fits: checkOwnHashes(link, row, keyring, new Findings()) === 'sound' });
    }
  }
  const own = keyed.filter(({ link }) => link.keyId === keyring.writeKeyId);
  const tried = own.length ? own : keyed;
  if (tried.some(({ fits }) => fits) || !tried.length) return;
  throw new SealRefusedError(
    `The keys given do not verify the newest links of the chain, made with key ${JSON.stringify(tried.at(-1)!.link.keyId)}, so nothing was changed. Give the keys that the application uses.`,
  );
}
