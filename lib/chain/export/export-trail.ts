import { setImmediate as nextTurn } from 'node:timers/promises';
import type { StoredEntry } from '../../entry/entry-row.js';
import { AuditError } from '../../entry/errors.js';
import type { Connection } from '../../storage/dialect.js';
import type { LinkedRow } from '../../storage/tables/chain-table.js';
import { unsealedAt } from '../../storage/tables/conditions.js';
import { paged } from '../../storage/tables/paging.js';
import { refuseIfHidden } from '../../storage/tables/row-security.js';
import type { ChainPosition } from '../verification/findings.js';
import type { VerifierParts } from '../verification/verify-chain.js';
import { entryLine } from './entry-line.js';
import { closingLine, headerLine } from './export-frame.js';

type Parts = Omit<VerifierParts, 'keyring'>;

export interface TrailExport {
  /** Takes whole lines. The next page is read once it has resolved. */
  write: (text: string) => Promise<void>;
  onProgress?: ((done: number, total: number) => void) | undefined;
  signal?: AbortSignal | undefined;
}

/** A prune removed entries during an export that had no snapshot. Starting again helps. */
export class ExportOvertakenError extends AuditError {
  override name = 'ExportOvertakenError';
}

const IDS_PER_SCAN = 50_000;

/**
 * Writes the whole trail as JSON Lines: a header, the sealed entries in the order of their links,
 * the others by id, and a closing line. On SQLite the data source must serve nothing else meanwhile.
 */
export function exportTrail(
  parts: Parts,
  { write, onProgress, signal }: TrailExport,
): Promise<{ entries: number; head: ChainPosition }> {
  return parts.database.inSnapshot(async (connection) => {
    await refuseIfHidden(parts.database, connection, 'The trail cannot be exported');
    const found = await parts.chain.head(connection);
    if (!found) {
      throw new AuditError(
        `Table "${parts.database.tables.prefix}head" has lost its row, so the chain has no identity to export. Restore it from a backup.`,
      );
    }
    const head = { chainId: found.chainId, sequence: found.sequence, hash: found.hash };
    let [entries, last] = [0, 0];
    const writePage = async (page: StoredEntry[]): Promise<void> => {
      // SQLite answers without leaving the event loop, and a signal could never arrive.
      await nextTurn();
      signal?.throwIfAborted();
      entries += page.length;
      if (page.length) await write(`${page.map(entryLine).join('\n')}\n`);
    };

    await write(`${headerLine(head)}\n`);
    for await (const page of sealedPages(parts, connection, head)) {
      await writePage(page);
      last = page.at(-1)?.link!.sequence ?? last;
      onProgress?.(last, Math.max(last, head.sequence));
    }
    for await (const page of unsealedPages(parts, connection, last)) await writePage(page);
    await write(`${closingLine(entries)}\n`);
    return { entries, head };
  });
}

/** Reads on past the head, because an erasure that happens meanwhile is accounted for at the end. */
async function* sealedPages(
  { chain }: Parts,
  connection: Connection,
  head: ChainPosition,
): AsyncGenerator<StoredEntry[]> {
  // A forged link may have any number, and belongs in the file for verification to find.
  const start = -Number.MAX_SAFE_INTEGER;
  const pages = paged<LinkedRow>((last, limit) =>
    chain.links(connection, last?.link.sequence ?? start, limit),
  );
  for await (const links of pages) {
    // The part of a pruned run that is already written would hang from no later hash.
    const pruning = ({ link, row }: LinkedRow): boolean =>
      link.sequence > head.sequence && row?.kind === 'system' && row.event === 'pruned';
    if (links.some(pruning) && (await chain.head(connection))?.sequence !== head.sequence) {
      throw new ExportOvertakenError(
        'Entries were pruned during the export, which SQLite can hide from a reader only in WAL mode. Export again, or set enableWAL in the application.',
      );
    }
    yield links.flatMap(({ link, row }) => (row ? [{ id: link.entryId, row, link }] : []));
  }
}

/** Light and waiting entries. One that has been sealed since the links were read is written as waiting. */
async function* unsealedPages(
  { checks, entries }: Parts,
  connection: Connection,
  lastSequence: number,
): AsyncGenerator<StoredEntry[]> {
  for (let after = '-9223372036854775807'; ;) {
    // Ranges keep each statement short when nearly all entries are sealed.
    const { through, isLast } = await checks.idRange(connection, after, IDS_PER_SCAN);
    if (through === undefined) return;
    const pages = paged<StoredEntry>((last, limit) =>
      entries.page(connection, unsealedAt(lastSequence, last?.id ?? after, through), limit),
    );
    for await (const page of pages) yield page.map((stored) => ({ ...stored, link: null }));
    // An empty page lets the caller see a signal.
    yield [];
    after = through;
    if (isLast) return;
  }
}
