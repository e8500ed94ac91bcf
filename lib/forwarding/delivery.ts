import { extendScope } from '../context/scope.js';
import { AuditError } from '../entry/errors.js';
import { inBackground } from '../recording/background/retry.js';
import type { ForwardedEntry, ResolvedSink } from './sink.js';

/**
 * One call of a sink. `renew` extends the lease meanwhile, and says whether it is still ours. The
 * call is given up at its time limit, when the lease cannot be kept, or when `stopping` aborts.
 */
export async function deliver(
  sink: ResolvedSink,
  entries: ForwardedEntry[],
  { renew, stopping }: { renew: () => Promise<boolean>; stopping: AbortSignal },
): Promise<void> {
  stopping.throwIfAborted();
  const controller = new AbortController();
  const { signal } = controller;
  let ended = false;
  const giveUp = (why: string): void => void (ended || controller.abort(new AuditError(why)));
  const givenUp = new Promise<never>((_, reject) => {
    signal.addEventListener('abort', () => reject(signal.reason as Error));
  });
  const onStop = (): void => giveUp('The application is shutting down.');
  stopping.addEventListener('abort', onStop);
  const limit = inBackground(sink.timeoutMs, () =>
    giveUp(`It did not answer within ${sink.timeoutMs} ms. Make it quicker, or raise its timeoutMs.`),
  );

  let renewing: Promise<void> | undefined;
  const heartbeat = inBackground(sink.leaseMs / 3, () => {
    // Without the database nobody else can take the lease either, as a rule, so the call goes on.
    renewing = renew()
      .catch(() => true)
      .then((ours) => {
        if (!ours) giveUp('Another instance has taken over.');
        else if (!ended) heartbeat.refresh();
      });
  });

  try {
    // What a sink records would be forwarded to it, and so on for ever.
    await Promise.race([
      givenUp,
      extendScope({ suppressed: true }, async () => await sink.write(entries, { signal })),
    ]);
  } finally {
    ended = true;
    clearTimeout(limit);
    clearTimeout(heartbeat);
    stopping.removeEventListener('abort', onStop);
    await renewing;
  }
}
