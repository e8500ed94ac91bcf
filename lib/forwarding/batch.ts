import { rowLength, toAuditEntry, type StoredEntry } from '../entry/entry-row.js';
import { forwarded } from '../query/formats/forwarded-entry.js';
import type { LinkedRow } from '../storage/tables/chain-table.js';
import type { Ends, Place } from '../storage/tables/cursor-table.js';
import type { OutboxRow } from '../storage/tables/outbox-table.js';
import type { Page } from '../storage/tables/paging.js';
import type { ForwardedEntry } from './sink.js';

/** The size of one delivery, in characters. A larger entry travels alone. */
const BATCH_LENGTH = 1_000_000;

/** What was read after a cursor, `limit` rows at most of each kind. `ends` was read first. */
export interface Found {
  ends: Ends;
  links: Omit<Page<LinkedRow>, 'nextSize'>;
  light: Omit<Page<OutboxRow>, 'nextSize'>;
  limit: number;
}

export interface Batch {
  entries: ForwardedEntry[];
  /** Where the cursor is once the sink has them. */
  next: Place;
  /** How many entries up to there are gone from the database. */
  missing: number;
  /** How many entries like these fill a delivery. */
  fitting: number;
}

export function isBehind(place: Place, ends: Place): boolean {
  return place.seq < ends.seq || place.position < ends.position;
}

/** Merges chained and light entries by id, keeping each kind in its own order. */
export function cutBatch(from: Place, found: Found): Batch {
  const { ends, limit } = found;
  const [links, light] = [found.links.items, found.light.items];
  const entries: ForwardedEntry[] = [];
  const next = { seq: from.seq, position: from.position };
  let [linksTaken, lightTaken, length, missing] = [0, 0, 0, 0];
  while (entries.length < limit) {
    const [linked, plain] = [links[linksTaken], light[lightTaken]];
    if (!linked && !plain) break;
    // What has not been read of the one kind may be older than the rest of the other.
    if ((!linked && !found.links.isLast) || (!plain && !found.light.isLast)) break;
    const chained = linked && (!plain || BigInt(linked.link.entryId) < BigInt(plain.entry?.id ?? 0));
    const stored: StoredEntry | null = chained
      ? linked.row && { id: linked.link.entryId, row: linked.row, link: linked.link }
      : plain!.entry;
    const size = stored ? rowLength(stored.row) : 0;
    if (entries.length && length + size > BATCH_LENGTH) break;
    length += size;
    if (chained) {
      missing += linked.link.sequence - next.seq - 1;
      next.seq = links[linksTaken++]!.link.sequence;
    } else next.position = light[lightTaken++]!.position;
    if (!stored) missing++;
    else entries.push(forwarded(toAuditEntry(stored), ends.chainId));
  }
  // No link is left between here and the head.
  if (linksTaken === links.length && found.links.isLast && next.seq < ends.seq) {
    missing += ends.seq - next.seq;
    next.seq = ends.seq;
  }
  const fitting = length ? Math.ceil((BATCH_LENGTH * entries.length) / length) : limit;
  return { entries, next, missing, fitting };
}
