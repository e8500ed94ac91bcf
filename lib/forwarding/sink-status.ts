import type { Sessions } from '../recording/transactions/sessions.js';
import type { Database } from '../storage/database.js';
import { CursorTable } from '../storage/tables/cursor-table.js';
import type { EntryTable } from '../storage/tables/entry-table.js';
import { OutboxTable } from '../storage/tables/outbox-table.js';
import { refusedBy, type RefusedEntries } from '../storage/tables/refusal-notes.js';
import type { Forwarder } from './forwarder.js';
import { resolveSinks, type SinkList } from './sink.js';

/** How far one sink is behind. */
export interface SinkStatus {
  name: string;
  /** Entries that it has not accepted yet. */
  behind: number;
  /** The age of the oldest of those; 0 if there is none. */
  lagMs: number;
  /** Why the last delivery by this process failed, until one succeeds. */
  error: string | null;
  /** The entries that it kept refusing, and has not got whole. Absent if there is none. */
  refused?: RefusedEntries;
}

/** A few index lookups a sink, however long the trail is. Entries count from when the sealer has seen them. */
export async function sinkStatuses(
  parts: { database: Database; entries: EntryTable; sessions: Sessions; options: SinkList },
  forwarders: readonly Forwarder[],
): Promise<SinkStatus[]> {
  const sinks = resolveSinks(parts.options.sinks);
  if (!sinks.length) return [];
  const outbox = new OutboxTable(parts.database, parts.entries);
  const table = new CursorTable(parts.database, outbox);
  return parts.sessions.read(async (connection) => {
    const cursors = await table.all(connection);
    const ends = (await table.ends(connection)) ?? { seq: 0, position: 0 };
    const statuses: SinkStatus[] = [];
    for (const { name } of sinks) {
      const { seq = 0, position = 0 } = cursors.find((cursor) => cursor.name === name) ?? {};
      const light =
        position < ends.position ? await outbox.countAfter(connection, position, ends.position) : 0;
      const behind = Math.max(0, ends.seq - seq) + light;
      const oldest = behind ? await outbox.oldestAfter(connection, seq, position) : undefined;
      const lagMs = oldest === undefined ? 0 : Math.max(0, Date.now() - oldest);
      const error = forwarders.find(({ sink }) => sink.name === name)?.error ?? null;
      const refused = refusedBy(name, cursors);
      statuses.push({ name, behind, lagMs, error, ...(refused && { refused }) });
    }
    return statuses;
  });
}
