import type { EntryRow, Link } from '../../entry/entry-row.js';
import type { Database } from '../../storage/database.js';
import type { EntryTable } from '../../storage/tables/entry-table.js';
import { FIRST_PAGE } from '../../storage/tables/paging.js';
import { ofIds, type Candidate, type Extent, type PruneQueries } from '../../storage/tables/prune-queries.js';

export interface OldLink {
  link: Link;
  /** It does not follow from the link before it, or the next does not follow from it. */
  isBroken: boolean;
  /** An ordinary entry that is not old enough lies somewhere before it. */
  followsYounger: boolean;
}

function breaks(before: Link | undefined, after: Link | undefined): boolean {
  return before !== undefined && after?.sequence === before.sequence + 1 && after.prevHash !== before.hash;
}

/** The links of the entries that are old enough, in the order of the chain, a window at a time. */
export async function* oldLinks(
  { database }: { database: Database },
  queries: PruneQueries,
  extent: Extent,
): AsyncGenerator<OldLink[]> {
  const [first, last] = [Number(extent.first), Number(extent.last)];
  let followsYounger = await database.read((connection) => queries.hasOrdinaryLinkBefore(connection, first));
  let before: Link | undefined;
  // A link is judged once the next is known, so each window's last waits for the next window.
  let held: Candidate | undefined;
  while ((held?.link.sequence ?? 0) <= last) {
    const after = held?.link.sequence ?? first - 2;
    const window = await database.read((connection) => queries.linkWindow(connection, after));
    const found: OldLink[] = [];
    for (const next of window.length ? window : [undefined]) {
      if (held && held.link.sequence >= first && held.link.sequence <= last) {
        const { link, isOld, isSystem } = held;
        if (isOld)
          found.push({ link, isBroken: breaks(before, link) || breaks(link, next?.link), followsYounger });
        else if (!isSystem) followsYounger = true;
      }
      [before, held] = [held?.link, next];
    }
    yield found;
    if (!held) return;
  }
}

/** Reads the entries of links in pages that stay small in memory. */
export class RowReader {
  private size = FIRST_PAGE;

  constructor(private readonly parts: { database: Database; entries: EntryTable }) {}

  /** `row` is undefined if another prune has taken the entry meanwhile. */
  async *pages(links: readonly OldLink[]): AsyncGenerator<(OldLink & { row: EntryRow | undefined })[]> {
    for (let start = 0; start < links.length;) {
      const wanted = links.slice(start, start + this.size);
      const ids = wanted.map(({ link }) => link.entryId);
      const rows = await this.read(ids);
      const page = wanted.slice(0, rows.length);
      start += page.length;
      yield page.map((old, at) => ({ ...old, row: rows[at] }));
    }
  }

  /** The rows of the first few of these entries, in the order given, which need not be that of the ids. */
  private async read(ids: readonly string[]): Promise<(EntryRow | undefined)[]> {
    const { database, entries } = this.parts;
    const page = await database.read((connection) => entries.page(connection, ofIds(ids), ids.length + 1));
    const rows = new Map(page.items.map(({ id, row }) => [id, row]));
    this.size = page.nextSize;
    const unread = page.isLast ? -1 : ids.findIndex((id) => !rows.has(id));
    if (unread === 0) return this.read(ids.slice(0, ids.length >> 1));
    return (unread < 0 ? ids : ids.slice(0, unread)).map((id) => rows.get(id));
  }
}
