import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Database } from '../../storage/database.js';
import type { ChainTable, LinkedRow } from '../../storage/tables/chain-table.js';
import { FIRST_PAGE, type Page } from '../../storage/tables/paging.js';

/**
 * Reads on until there are no more links, not just to the head as it was: a prune or an erasure that
 * happens meanwhile is accounted for at the end. The next page is fetched while this one is hashed.
 */
export async function* linkPages(
  { database, chain }: { database: Database; chain: ChainTable },
  after: number,
): AsyncGenerator<LinkedRow[]> {
  const read = (from: number, limit: number): Promise<Page<LinkedRow>> =>
    database.read((connection) => chain.links(connection, from, limit));
  for (let reading = read(after, FIRST_PAGE); ;) {
    const { items: page, isLast, nextSize } = await reading;
    if (!isLast) {
      reading = read(page.at(-1)!.link.sequence, nextSize);
      // The failure is seen when the page is wanted, if it ever is.
      reading.catch(() => undefined);
      await nextTurn();
    }
    yield page;
    if (isLast) return;
  }
}
