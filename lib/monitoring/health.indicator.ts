import { setTimeout as sleep } from 'node:timers/promises';
import type { TimestampStatus } from '../chain/timestamps/authority.js';
import { describeFindings, type ChainError } from '../chain/verification/findings.js';
import { outsideScope } from '../context/scope.js';
import { enforce, milliseconds, shape, text } from '../entry/checks.js';
import { messageOf } from '../entry/errors.js';
import { withinTime } from '../entry/time-limit.js';
import type { Forwarding } from '../forwarding/forwarding.js';
import type { SinkStatus } from '../forwarding/sink-status.js';
import type { Backlog } from '../storage/tables/chain-checks.js';
import type { CaptureHealth, CaptureWatch } from './capture-watch.js';
import type { ChainMonitor, MonitorParts } from './chain-monitor.js';

/** What `isHealthy()` takes. */
export interface AuditHealthOptions {
  /** Down if the sealer makes no progress on an entry this old. Defaults to a minute more than `sealIntervalMs`. */
  maxLagMs?: number;
  /** Down if the database or the checkpoint store takes longer. Defaults to 10,000. */
  timeoutMs?: number;
}

/** What a probe reports. The optional figures are absent if it could not read them. */
export type AuditHealth = {
  status: 'up' | 'down';
  /** Why it is down. */
  message?: string;
  /**
   * The first findings, while the chain is known to be damaged. There are up to five.
   */
  errors?: ChainError[];
  /** The length of the chain. */
  sequence?: number;
  /** Links that a probe is still working through in the background. */
  unchecked?: number;
  /** Entries that are recorded and not sealed yet. */
  waiting?: number;
  /** The age of the oldest of those; 0 if there is none. */
  lagMs?: number;
  /**
   * Above 10,000 light entries, `behind` is an estimate. `error` is what this process last saw.
   */
  sinks?: SinkStatus[];
  /** Where there are triggers. */
  capture?: CaptureHealth;
  /** Entries in this process that are not in the database yet. */
  queued: number;
  /** Entries that this process has given up since it started. */
  lost: number;
  /** The time of the store's newest checkpoint. */
  checkpointAt: string | null;
  /** When this process last found the whole chain clean. */
  verifiedAt: string | null;
  /** With `timestampUrl`. An authority that is down does not make the trail so. */
  timestamps?: TimestampStatus;
  /** Why the Merkle tree did not grow with the last checkpoint. */
  treeError?: string;
};

interface HealthParts extends Pick<MonitorParts, 'database' | 'chain' | 'checks' | 'options'> {
  monitor: ChainMonitor;
  forwarding: Forwarding;
  sealer: { nudge(): void };
  isQuiet: boolean;
  triggers: { watch: CaptureWatch };
  sessions: { inbox: object | undefined };
  queue: { size: number };
  losses: { count: number };
}

type Reading = Pick<
  AuditHealth,
  'message' | 'sequence' | 'unchecked' | 'waiting' | 'lagMs' | 'sinks' | 'capture'
>;

const OPTIONS_CHECK = shape({ maxLagMs: milliseconds, timeoutMs: milliseconds });
/** With more new links than this, a probe answers at once and they are checked in the background. */
const MOST_LINKS_AWAITED = 2000;
/** The entries of a long transaction are old the moment they commit, so the sealer gets this long to show progress. */
const SECOND_LOOK_MS = 250;
const ERRORS_SHOWN = 5;

/**
 * A health indicator for @nestjs/terminus 11 and later, or for any endpoint of your own.
 *
 * A finding outlives a restart. The application notes it in the row `$damage` of `audit_cursors`. A process
 * that finds that row at its first probe is down, and verifies the whole chain to confirm the finding or to
 * end it. A user who may not write there gets a warning instead, and the CLI leaves no note.
 */
export class AuditHealthIndicator {
  private probing: Promise<void> | undefined;
  private recalling: Promise<unknown> | undefined;
  /** A finding of an earlier process has yet to be confirmed. */
  private isUnconfirmed = false;
  private checkpointAt: Date | undefined;
  /** Why the last probe could not finish. */
  private failure: string | undefined;

  /** @internal */
  constructor(private readonly parts: HealthParts) {}

  /**
   * Checks the newest links and all since the last call. Trouble is a status of `down`, never a rejection.
   *
   * A probe checks:
   *
   * - the newest 250 links, and every link sealed since the last probe. With more than 2,000 new links it
   *   answers at once, and checks them in the background;
   * - that the chain still contains the last probe's head and the store's newest checkpoint. With TypeORM's
   *   `synchronize`, a whole new chain is taken for a test's reset, and only a checkpoint tells otherwise;
   * - the waiting marks, and that none of the newest 2,000 entries was inserted by hand.
   */
  async isHealthy<Key extends string = 'audit'>(
    key: Key = 'audit' as Key,
    options: AuditHealthOptions = {},
  ): Promise<Record<Key, AuditHealth>> {
    enforce(text, key, 'isHealthy(key)');
    enforce(OPTIONS_CHECK, options, 'isHealthy(key, options)');
    const { parts } = this;
    const { monitor } = parts;
    const { maxLagMs = 60_000 + (parts.options.chain?.sealIntervalMs ?? 0), timeoutMs = 10_000 } = options;
    const reading = await withinTime(timeoutMs, 'The database or the checkpoint store (timeoutMs)', () =>
      this.read(monitor, maxLagMs),
    ).catch((error: unknown): Reading => ({ message: uncheckable(error) }));
    const damage = monitor.incident.result;
    const health: AuditHealth = {
      status: damage || reading.message ? 'down' : 'up',
      ...reading,
      ...(damage && {
        message: `The audit chain failed verification: ${describeFindings(damage)}.`,
        errors: damage.errors.slice(0, ERRORS_SHOWN),
      }),
      queued: parts.queue.size,
      lost: parts.losses.count,
      checkpointAt: this.checkpointAt?.toISOString() ?? null,
      verifiedAt: monitor.verifiedAt?.toISOString() ?? null,
      ...(monitor.checkpoints.authority && { timestamps: { ...monitor.checkpoints.authority.status } }),
      ...(monitor.tree.failure && { treeError: monitor.tree.failure }),
    };
    return { [key]: health } as Record<Key, AuditHealth>;
  }

  /** Another name for `isHealthy()`. */
  check<Key extends string = 'audit'>(
    key?: Key,
    options?: AuditHealthOptions,
  ): Promise<Record<Key, AuditHealth>> {
    return this.isHealthy(key, options);
  }

  /** @internal */
  get soundAt(): ChainMonitor['soundAt'] {
    return this.parts.monitor.soundAt;
  }

  private async read(monitor: ChainMonitor, maxLagMs: number): Promise<Reading> {
    const { database, chain, sealer, isQuiet } = this.parts;
    // A sealer that is one of many may not have looked for minutes, which is no stall.
    if (isQuiet) sealer.nudge();
    const sequence = (await database.read((connection) => chain.head(connection)))?.sequence ?? 0;
    const unchecked = (): number => Math.max(0, sequence - (monitor.probed?.sequence ?? sequence));
    await (this.recalling ??= monitor.recall().then((found) => (this.isUnconfirmed = found)));
    if (!monitor.incident.result || this.isUnconfirmed) {
      const links = this.isUnconfirmed ? sequence : unchecked();
      this.probing ??= outsideScope(() => this.probe(monitor)).finally(() => (this.probing = undefined));
      if (links <= MOST_LINKS_AWAITED) await this.probing;
    }
    const { count: waiting, oldest } = await this.backlog();
    const lagMs = oldest ? Math.max(0, Date.now() - oldest.getTime()) : 0;
    const stalled = lagMs > maxLagMs && (await this.isStalled({ count: waiting, oldest }));
    const { sessions, triggers } = this.parts;
    const { problem, capture } = sessions.inbox ? await triggers.watch.health(maxLagMs) : {};
    const message = stalled
      ? `An entry has waited ${lagMs} ms to be sealed, and maxLagMs is ${maxLagMs}. The log says why.`
      : (this.failure ?? monitor.issueFailure ?? problem);
    const sinks = await this.parts.forwarding.statuses();
    return {
      ...(message && { message }),
      sequence,
      unchecked: unchecked(),
      waiting,
      lagMs,
      sinks,
      ...(capture && { capture }),
    };
  }

  private async probe(monitor: ChainMonitor): Promise<void> {
    try {
      if (this.isUnconfirmed) await monitor.recheck();
      this.isUnconfirmed = false;
      if (!monitor.incident.result) this.checkpointAt = (await monitor.probe())?.time;
      this.failure = undefined;
    } catch (error) {
      this.failure = uncheckable(error);
    }
  }

  private backlog(): Promise<Backlog> {
    return this.parts.database.read((connection) => this.parts.checks.backlog(connection));
  }

  private async isStalled(before: Backlog): Promise<boolean> {
    await sleep(SECOND_LOOK_MS);
    const { count, oldest } = await this.backlog();
    return count >= before.count && oldest?.getTime() === before.oldest?.getTime();
  }
}

function uncheckable(error: unknown): string {
  return `The audit chain could not be checked: ${messageOf(error)}`;
}
