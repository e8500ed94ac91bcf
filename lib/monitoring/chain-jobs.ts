import { CheckpointRefusedError } from '../chain/checkpoints/refusal.js';
import { keyOfNewest } from '../chain/sealing/seal-if-possible.js';
import type { SealerParts } from '../chain/sealing/sealer.js';
import { logger } from '../context/logger.js';
import { outsideScope } from '../context/scope.js';
import { messageOf } from '../entry/errors.js';
import { withinTime } from '../entry/time-limit.js';
import type { ChainMonitor, MonitorParts } from './chain-monitor.js';
import { IncidentMemory } from './incident-memory.js';

const CHECKPOINT_EVERY_MS = 300_000;
// An application that is restarted more often than the period must get its turn too.
const FIRST_CHECKPOINT_MS = 10_000;
const FIRST_VERIFICATION_MS = 60_000;
/** How long shutdown waits for the last checkpoint, and for alerts that are on their way. */
const SHUTDOWN_MS = 5000;
const LAST_TIMESTAMP_MS = 2000;

/** Makes checkpoints and verifies the chain on their timers. */
export async function startChainJobs(
  parts: MonitorParts & { monitor: ChainMonitor },
): Promise<() => Promise<void>> {
  const { checkpoints, verifyEveryMs } = parts.options.chain ?? {};
  const { monitor } = parts;
  const background = (monitor.background = new AbortController());
  const timers = new AbortController();
  const memory = (monitor.memory = new IncidentMemory(parts.database));
  await warnOfWrongKey(parts);

  const checkpoint = reporting('No checkpoint could be made', async (signal) => {
    try {
      await monitor.checkpoint(false, signal);
    } catch (error) {
      if (error instanceof CheckpointRefusedError) {
        monitor.incident.announce(error.result, 'part', background.signal);
      }
      throw error;
    }
  });
  const verify = reporting('The chain could not be verified', async (signal) => {
    const result = await monitor.verify({ seal: true, signal });
    if (!result.valid) monitor.incident.announce(result, 'whole', background.signal);
  });

  const signs = monitor.checkpoints.canSign && monitor.checkpoints.hasStore;
  const loops = [
    signs &&
      repeat(checkpoint, checkpoints?.everyMs ?? CHECKPOINT_EVERY_MS, FIRST_CHECKPOINT_MS, timers.signal),
    verifyEveryMs && repeat(verify, verifyEveryMs, FIRST_VERIFICATION_MS, timers.signal),
  ];

  return async () => {
    timers.abort();
    await withinTime(SHUTDOWN_MS, 'Checkpoints and alerts', async () => {
      for (const idle of loops) if (idle) await idle();
      // The sealer has stopped before this, so the note covers all that the process recorded.
      if (signs) await checkpoint(background.signal);
      if (memory.isBehind && monitor.incident.result) await memory.keep(monitor.incident.result);
      await monitor.incident.delivered();
      await monitor.checkpoints.authority?.settle(LAST_TIMESTAMP_MS);
    }).catch((error: unknown) => logger.warn(`${messageOf(error)} Shutdown goes on without them.`));
    background.abort();
    monitor.checkpoints.authority?.cancel();
    monitor.memory = undefined;
  };
}

type Task = (signal: AbortSignal) => Promise<void>;

/** Logs a failure once, however often it repeats. */
function reporting(failure: string, task: Task): Task {
  let last: string | undefined;
  return async (signal) => {
    try {
      await task(signal);
      last = undefined;
    } catch (error) {
      // The findings in a refusal change as the chain grows.
      const refused = error instanceof CheckpointRefusedError;
      const kind = refused ? error.name : messageOf(error);
      if (kind !== last && !signal.aborted) logger.error(refused ? error.message : `${failure}: ${kind}`);
      last = kind;
    }
  };
}

/** The period starts when a run ends, so runs never overlap. Returns a way to wait for the one under way. */
function repeat(task: Task, everyMs: number, firstMs: number, signal: AbortSignal): () => Promise<void> {
  let running = Promise.resolve();
  let timer: NodeJS.Timeout;
  const schedule = (delayMs: number): void => {
    if (signal.aborted) return;
    timer = setTimeout(() => void (running = task(signal).then(() => schedule(everyMs))), delayMs).unref();
  };
  outsideScope(() => schedule(Math.min(everyMs, firstMs)));
  signal.addEventListener('abort', () => clearTimeout(timer));
  return () => running;
}

/** Not a reason to refuse to start: whoever can alter a link could then keep the application down. */
async function warnOfWrongKey(parts: SealerParts): Promise<void> {
  const { keyId, fit } = await keyOfNewest(parts);
  if (fit === 'fits') return;
  const key = `key ${JSON.stringify(keyId)}`;
  logger.error(
    fit === 'missing'
      ? `The newest entries were made with ${key}, which is not in chain.keys. Add it, or they cannot be verified.`
      : `The secret of ${key} does not fit the newest entry made with it: the secret is wrong, or the entry was altered. Check chain.keys now, as entries made with a wrong secret never verify.`,
  );
}
