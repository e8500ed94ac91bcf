import { resolveSinks, type SinkList } from '../../forwarding/sink.js';
import type { Database } from '../../storage/database.js';
import type { PruneQueries } from '../../storage/tables/prune-queries.js';

type ForwardedParts = { database: Database; options: SinkList };

/** What the sinks have not received. Cursors only advance, so an old answer errs on the side of keeping. */
export class Deliveries {
  /** The entry ids in the outbox: that table has no index to look an entry up by. */
  private readonly outbox = new Set<string>();
  private readThrough = '0';

  private constructor(
    private readonly parts: ForwardedParts,
    private readonly queries: PruneQueries,
    /** The sequence number that every sink has reached; Infinity if there are none. */
    readonly reached: number,
  ) {}

  static async read(parts: ForwardedParts, queries: PruneQueries): Promise<Deliveries> {
    const cursors = await parts.database.read((connection) => queries.cursors(connection));
    const configured = resolveSinks(parts.options.sinks).map(({ name }) => cursors.get(name) ?? 0);
    return new Deliveries(parts, queries, Math.min(...cursors.values(), ...configured));
  }

  get hasSinks(): boolean {
    return this.reached !== Infinity;
  }

  /** Call after looking at the waiting marks: the sealer moves entries from there to the outbox. */
  async readOutbox(): Promise<void> {
    for (;;) {
      const rows = await this.parts.database.read((connection) =>
        this.queries.outboxAfter(connection, this.readThrough),
      );
      if (!rows.length) return;
      for (const { id } of rows) this.outbox.add(id);
      this.readThrough = rows.at(-1)!.position;
    }
  }

  isInOutbox(entryId: string): boolean {
    return this.outbox.has(entryId);
  }
}
