import { setMaxListeners } from 'node:events';
import { logger } from '../context/logger.js';
import { outsideScope } from '../context/scope.js';
import { messageOf } from '../entry/errors.js';
import { inBackground } from '../recording/background/retry.js';
import type { Sessions } from '../recording/transactions/sessions.js';
import { DatabaseBusyError, type Database } from '../storage/database.js';
import type { ChainTable } from '../storage/tables/chain-table.js';
import type { EntryTable } from '../storage/tables/entry-table.js';
import { CursorUpkeep, UPKEEP_MS } from './cursor-upkeep.js';
import { Forwarder } from './forwarder.js';
import { sinkStatuses, type SinkStatus } from './sink-status.js';
import { SinkStore } from './sink-store.js';
import { resolveSinks, type SinkList } from './sink.js';

interface ForwardingParts {
  database: Database;
  entries: EntryTable;
  chain: ChainTable;
  sessions: Sessions;
  sealer: { onSealed(listener: () => void): void };
  options: SinkList;
}

/** Serves the `sinks`. */
export class Forwarding {
  private forwarders: readonly Forwarder[] = [];

  constructor(private readonly parts: ForwardingParts) {}

  statuses(): Promise<SinkStatus[]> {
    return sinkStatuses(this.parts, this.forwarders);
  }

  /** The sinks have their cursors when this resolves, so that pruning knows of them. Returns how to stop. */
  async start(): Promise<() => Promise<void>> {
    const { parts } = this;
    const sinks = resolveSinks(parts.options.sinks);
    for (const { name } of sinks.filter(({ numbered }) => numbered)) {
      logger.warn(
        `Sink "${name}" is named by its place in the list, so changing the list would give it another sink's cursor. Give it a name.`,
      );
    }
    const closing = new AbortController();
    setMaxListeners(0, closing.signal);
    const store = new SinkStore(parts, sinks, closing.signal);
    const upkeep = new CursorUpkeep(
      store,
      sinks.map(({ name }) => name),
    );
    const report = (error: unknown): void => {
      if (closing.signal.aborted || error instanceof DatabaseBusyError) return;
      if (parts.database.dialect.isReadOnly(error)) return;
      logger.error(`The cursors of the sinks could not be brought up to date: ${messageOf(error)}`);
    };
    const trim = (): Promise<void> => upkeep.trim().catch(report);

    // A process without sinks may be a script, started before the application after a long pause.
    await upkeep.run(sinks.length > 0).catch(report);
    if (sinks.length) void outsideScope(trim);
    const timer = inBackground(UPKEEP_MS, () => {
      timer.refresh();
      return upkeep.run(true).then(trim, report);
    });

    const forwarders = sinks.map((sink) => new Forwarder(sink, store));
    const wake = (): void => forwarders.forEach((forwarder) => forwarder.wake());
    this.forwarders = forwarders;
    parts.sealer.onSealed(wake);
    wake();

    return async () => {
      clearTimeout(timer);
      await Promise.all(forwarders.map((forwarder) => forwarder.stop()));
      closing.abort();
      this.forwarders = [];
    };
  }
}
