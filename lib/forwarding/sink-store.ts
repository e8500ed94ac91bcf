import { AuditError } from '../entry/errors.js';
import type { Database } from '../storage/database.js';
import type { Connection } from '../storage/dialect.js';
import type { ChainTable } from '../storage/tables/chain-table.js';
import { CursorTable, type Cursor, type Ends, type Place } from '../storage/tables/cursor-table.js';
import type { EntryTable } from '../storage/tables/entry-table.js';
import { OutboxTable } from '../storage/tables/outbox-table.js';
import { noteRefusal } from '../storage/tables/refusal-notes.js';
import { timeLimited, type LimitedDatabase } from '../storage/time-limit.js';
import { cutBatch, type Batch } from './batch.js';
import type { ResolvedSink } from './sink.js';

const STATEMENT_LIMIT_MS = 15_000;
const NONE = { items: [], isLast: true };
const START: Place = { seq: 0, position: 0 };

/** What forwarding asks of the database. No call holds a connection after it has returned. */
export class SinkStore {
  readonly cursors: CursorTable;
  readonly database: LimitedDatabase;
  private readonly outbox: OutboxTable;

  constructor(
    private readonly parts: { database: Database; entries: EntryTable; chain: ChainTable; isQuiet?: boolean },
    private readonly sinks: readonly ResolvedSink[],
    signal: AbortSignal,
  ) {
    this.outbox = new OutboxTable(parts.database, parts.entries);
    this.cursors = new CursorTable(parts.database, this.outbox);
    this.database = timeLimited(parts.database, STATEMENT_LIMIT_MS, signal);
  }

  /** The data source is one of many, most of which are idle. */
  get isQuiet(): boolean {
    return this.parts.isQuiet ?? false;
  }

  /** All sinks at once: the outbox is trimmed as soon as those that have a cursor are served. */
  async register(): Promise<void> {
    const { dialect } = this.parts.database;
    const attempt = (): Promise<void> =>
      this.database.write(async (connection) => {
        const ends = await this.ends(connection);
        const starts = this.sinks.map(
          ({ name, startAt }) => [name, startAt === 'now' ? ends : START] as const,
        );
        await this.cursors.register(connection, new Map(starts));
      });
    await attempt().catch((error: unknown) => {
      // Another instance was starting too.
      if (dialect.isDuplicate(error) || dialect.isConflict(error)) return attempt();
      throw error;
    });
  }

  look(name: string): Promise<{ cursor: Cursor | undefined; ends: Ends }> {
    return this.database.read(async (connection) => ({
      cursor: (await this.cursors.all(connection)).find((cursor) => cursor.name === name),
      ends: await this.ends(connection),
    }));
  }

  async batch(from: Place, limit: number): Promise<Batch & { ends: Ends }> {
    const found = await this.database.read(async (connection) => {
      const ends = await this.ends(connection);
      const links = from.seq < ends.seq ? await this.parts.chain.links(connection, from.seq, limit) : NONE;
      const light =
        from.position < ends.position ? await this.outbox.after(connection, from.position, limit) : NONE;
      return { ends, links, light, limit };
    });
    return { ...cutBatch(from, found), ends: found.ends };
  }

  noteRefusal(sink: string, id: string): Promise<void> {
    return this.database.write(async (connection) => {
      const cursors = await this.cursors.all(connection, true);
      await noteRefusal(connection, this.parts.database.tables, { sink, id, cursors });
    });
  }

  private async ends(connection: Connection): Promise<Ends> {
    const ends = await this.cursors.ends(connection);
    if (ends) return ends;
    throw new AuditError(
      `Table "${this.parts.database.tables.prefix}head" is empty. Restore its row from a backup.`,
    );
  }
}
