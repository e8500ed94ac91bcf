import { setMaxListeners } from 'node:events';
import { Logger } from '@nestjs/common';
import { outsideScope } from '../context/scope.js';
import { messageOf } from '../entry/errors.js';
import { inBackground } from '../recording/background/retry.js';
import { DatabaseBusyError } from '../storage/database.js';
import type { Stop, Trail } from '../wiring/trail.js';
import { CursorUpkeep, UPKEEP_MS } from './cursor-upkeep.js';
import { Forwarder } from './forwarder.js';
import { SinkStore } from './sink-store.js';
import { resolveSinks } from './sink.js';

const running = new WeakMap<Trail, readonly Forwarder[]>();

/** The forwarders of a trail, while it is attached. */
export function forwardersOf(trail: Trail): readonly Forwarder[] {
  return running.get(trail) ?? [];
}

/** Serves the `sinks`. They have their cursors when this resolves, so that pruning knows of them. */
export async function startForwarding(trail: Trail): Promise<Stop> {
  const logger = new Logger('Audit');
  const sinks = resolveSinks(trail.options.sinks);
  for (const { name } of sinks.filter(({ numbered }) => numbered)) {
    logger.warn(
      `Sink "${name}" is named by its place in the list, so changing the list would give it another sink's cursor. Give it a name.`,
    );
  }
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);
  const store = new SinkStore(trail, sinks, closing.signal);
  const upkeep = new CursorUpkeep(
    store,
    sinks.map(({ name }) => name),
  );
  const report = (error: unknown): void => {
    if (closing.signal.aborted || error instanceof DatabaseBusyError) return;
    if (trail.database.dialect.isReadOnly(error)) return;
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
  running.set(trail, forwarders);
  trail.sealer.onSealed(wake);
  wake();

  return async () => {
    clearTimeout(timer);
    await Promise.all(forwarders.map((forwarder) => forwarder.stop()));
    closing.abort();
    running.delete(trail);
  };
}
