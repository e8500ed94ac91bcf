import { resolveSinks } from '../../forwarding/sink.js';
import type { PruneQueries } from '../../storage/tables/prune-queries.js';
import type { Trail } from '../../wiring/trail.js';

/** What the sinks have not received. Cursors only advance, so an old answer errs on the side of keeping. */
export class Deliveries {
  /** The entry ids in the outbox: that table has no index to look an entry up by. */
  private readonly outbox = new Set<string>();
  private readThrough = '0';

  private constructor(
    private readonly trail: Trail,
    private readonly queries: PruneQueries,
    /** The sequence number that every sink has reached; Infinity if there are none. */
    readonly reached: number,
  ) {}

  static async read(trail: Trail, queries: PruneQueries): Promise<Deliveries> {
    const cursors = await trail.database.read((connection) => queries.cursors(connection));
    const configured = resolveSinks(trail.options.sinks).map(({ name }) => cursors.get(name) ?? 0);
    return new Deliveries(trail, queries, Math.min(...cursors.values(), ...configured));
  }

  get hasSinks(): boolean {
    return this.reached !== Infinity;
  }

  /** Call after looking at the waiting marks: the sealer moves entries from there to the outbox. */
  async readOutbox(): Promise<void> {
    for (;;) {
      const rows = await this.trail.database.read((connection) =>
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
