/** Part of a long read. Few items do not mean that it is the last: entries may be large. */
export interface Page<T> {
  items: T[];
  isLast: boolean;
  /** How many to ask for next, so that the database does not look at far more than will fit. */
  nextSize: number;
}

/** The most that a page holds. Its first entry is always given, whatever its size. */
export interface PageSize {
  limit: number;
  /** Defaults to `PAGE_BYTES`. */
  bytes?: number | undefined;
}

export const FIRST_PAGE = 50;
export const PAGE_ROWS = 1000;
export const PAGE_BYTES = 8_000_000;

/** Cuts off what does not fit. `found` came from a statement with the page's limit. */
export function cutPage<T>(
  found: readonly T[],
  sizeOf: (item: T) => number,
  { limit, bytes = PAGE_BYTES }: PageSize,
): Page<T> {
  let [count, taken] = [0, 0];
  for (const item of found) {
    const size = sizeOf(item);
    if (count && taken + size > bytes) break;
    taken += size;
    count++;
  }
  return {
    items: found.slice(0, count),
    isLast: count === found.length && count < limit,
    nextSize: count ? Math.max(2, Math.min(PAGE_ROWS, Math.floor((bytes * count) / taken))) : FIRST_PAGE,
  };
}

export function mapPage<T, U>(page: Page<T>, convert: (item: T) => U): Page<U> {
  return { ...page, items: page.items.map(convert) };
}

/** Reads page after page, up to `most` items. `read` gets the last item so far. No page is empty. */
export async function* paged<T>(
  read: (last: T | undefined, limit: number) => Promise<Page<T>>,
  most = Infinity,
): AsyncGenerator<T[]> {
  for (let last: T | undefined, size = FIRST_PAGE; most > 0;) {
    const { items, isLast, nextSize } = await read(last, Math.min(size, most));
    [last, size, most] = [items.at(-1), nextSize, most - items.length];
    if (items.length) yield items;
    if (isLast) return;
  }
}
