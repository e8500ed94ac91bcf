import { logger } from '../../context/logger.js';
import { outsideScope } from '../../context/scope.js';
import { AuditError, messageOf } from '../../entry/errors.js';
import type { Keyring } from '../../entry/keyring.js';
import type { Recorder } from '../../recording/pipeline/recorder.js';
import { DatabaseBusyError, underSavepoint, type Database } from '../../storage/database.js';
import type { Connection } from '../../storage/dialect.js';
import { startChain } from '../../storage/schema.js';
import type { ChainChecks } from '../../storage/tables/chain-checks.js';
import type { ChainTable, Head } from '../../storage/tables/chain-table.js';
import type { EntryTable } from '../../storage/tables/entry-table.js';
import { timeLimited, type LimitedDatabase } from '../../storage/time-limit.js';
import { KeyAdoption } from './key-adoption.js';
import { LockedHead } from './locked-head.js';

const DEFAULT_INTERVAL_MS = 75;
/** How often an idle sealer looks for what a crashed process has left. */
const POLL_MS = 5000;
/** The same where other programs' changes wait in an inbox. */
const FED_POLL_MS = 1000;
/** How many times less often it looks where the data source is one of many, and this many looks have found nothing. */
const QUIET = 60;
const QUIET_AFTER = 2;
const BATCH = 2000;
/** A connection that is silent for this long is given up; at shutdown, much sooner. */
const ROUND_LIMIT_MS = 60_000;
const SHUTDOWN_LIMIT_MS = 5000;

/** The chain is in a state in which this process must not extend it. */
export class SealRefusedError extends AuditError {
  override name = 'SealRefusedError';
}

export interface SealerParts {
  database: Database;
  keyring: Keyring;
  chain: ChainTable;
  checks: ChainChecks;
  entries: EntryTable;
  recorder: Recorder;
  isQuiet?: boolean;
}

/** Links committed entries into the chain. Any number may run; the lock on the head lets one work at a time. */
export class Sealer {
  /** Where the module makes its own tables, it also starts a new chain when they have all been emptied. */
  mayStartChain = false;
  /** Set while there are triggers: makes entries of what they have seen. `isAsked` is false in the background. Returns how many it sealed. */
  feed: ((isAsked: boolean, signal?: AbortSignal) => Promise<number>) | undefined;
  private hasStartedChain = false;
  private readonly adoption: KeyAdoption;
  private readonly intervalMs: number;
  private readonly listeners: (() => void)[] = [];
  private timer: NodeJS.Timeout | undefined;
  private running: Promise<void> | undefined;
  private active = false;
  private giveUp = new AbortController();
  /** Something has been committed that no round has started on. */
  private nudged = false;
  private sealedLastRound = false;
  private idleRounds = QUIET_AFTER;
  private lastFailure: string | undefined;

  constructor(
    private readonly parts: SealerParts,
    options: { keyedFrom?: number; sealIntervalMs?: number } = {},
  ) {
    this.adoption = new KeyAdoption(parts, false, options.keyedFrom);
    this.intervalMs = options.sealIntervalMs ?? DEFAULT_INTERVAL_MS;
  }

  /** Seals in the background from now on. Only such a sealer turns keys on for a chain. */
  async start(): Promise<void> {
    this.active = true;
    this.nudged = false;
    this.giveUp = new AbortController();
    this.adoption.possible = this.parts.keyring.writeKeyId !== null;
    if (this.adoption.possible)
      await this.withHead(() => Promise.resolve()).catch((error) => this.report(error));
    this.nudge();
  }

  /** Seals what waits, one last time. */
  async stop(): Promise<void> {
    if (!this.active) return;
    this.active = false;
    clearTimeout(this.timer);
    const impatience = setTimeout(() => this.giveUp.abort(), SHUTDOWN_LIMIT_MS);
    await this.running;
    await this.feed?.(true, this.giveUp.signal).catch((error) => this.report(error));
    clearTimeout(impatience);
    if (this.giveUp.signal.aborted) return;
    await this.drain('wait', timeLimited(this.parts.database, SHUTDOWN_LIMIT_MS)).catch((error) =>
      this.report(error),
    );
  }

  /** Entries have been committed. */
  nudge(): void {
    if (this.nudged) return;
    this.nudged = true;
    if (!this.running) this.schedule(this.intervalMs);
  }

  /** `listener` is told whenever this process has sealed something, or put light entries in the outbox. */
  onSealed(listener: () => void): void {
    this.listeners.push(listener);
  }

  /** Seals everything that was committed before the call. Returns how many entries this call linked. */
  async seal(patienceMs?: number): Promise<number> {
    const { database, chain } = this.parts;
    const patient: LimitedDatabase = {
      read: (work) => database.read(work),
      write: (work) => database.write(work, patienceMs),
    };
    const isHeadless = this.mayStartChain && !(await database.read((connection) => chain.head(connection)));
    if (isHeadless) await patient.write((connection) => this.startAgain(connection));
    const fed = (await this.feed?.(true)) ?? 0;
    return fed + ((await this.drain('wait', patient)) ?? 0);
  }

  /** Entries that wait and will never be sealed, because they have no key though the chain has. */
  refusedEntries(limit: number): Promise<string[]> {
    const { database, checks, chain } = this.parts;
    return database.read(async (connection) => {
      if (this.parts.keyring.writeKeyId === null) return [];
      const unkeyed = await checks.waitingUnkeyed(connection, limit);
      const refused =
        unkeyed.length &&
        (await chain.head(connection))?.keyId &&
        (await this.adoption.refusesUnkeyed(connection));
      return refused ? unkeyed : [];
    });
  }

  /** Runs `work` in a transaction of the module's own, while no sealer can work. */
  async withHead<T>(work: (head: LockedHead) => Promise<T>): Promise<T> {
    const result = await this.parts.database.write(async (connection) =>
      work((await this.lock(connection, 'wait'))!),
    );
    this.announce();
    return result;
  }

  /** For the feed, whose entries then need no mark. Undefined if older ones wait, or this process must not seal. */
  async lockIfIdle(connection: Connection): Promise<LockedHead | undefined> {
    if ((await this.parts.chain.newestWaiting(connection)) !== undefined) return undefined;
    return this.lock(connection, 'wait').catch((error: unknown) => {
      if (error instanceof SealRefusedError) return undefined;
      throw error;
    });
  }

  /** Undefined if another sealer had the lock. Unless work is `expected`, it looks before it takes that. */
  private async drain(
    lock: 'wait' | 'skip',
    database: LimitedDatabase,
    expected = false,
  ): Promise<number | undefined> {
    const { chain, keyring } = this.parts;
    const findNewest = (): Promise<string | undefined> =>
      database.read((connection) => chain.newestWaiting(connection));
    let newest = expected ? undefined : await findNewest();
    if (newest === undefined && !expected) return 0;
    for (let sealed = 0; ;) {
      const batch = await database.write(async (connection) => {
        const head = await this.lock(connection, lock);
        if (!head) return undefined;
        const keyed = (await this.adoption.refusesUnkeyed(connection)) ? 'keyed' : undefined;
        // A link without a key must not be the first of a chain whose entries have one.
        const waiting = await chain.waiting(
          connection,
          BATCH,
          keyring.writeKeyId === null ? 'unkeyed' : keyed,
        );
        return { waiting, linked: await head.link(waiting) };
      });
      if (!batch) return undefined;
      sealed += batch.linked;
      if (batch.linked) this.adoption.possible = false;
      if (batch.waiting.length) this.announce();
      if (batch.waiting.length < BATCH) return sealed;
      // Writers may be as fast as the sealer, so it stops at what was there when it looked.
      newest ??= await findNewest();
      if (newest === undefined || BigInt(batch.waiting.at(-1)!.id) >= BigInt(newest)) return sealed;
    }
  }

  private async lock(connection: Connection, lock: 'wait' | 'skip'): Promise<LockedHead | undefined> {
    const { chain, database } = this.parts;
    const head = await chain.head(connection, lock);
    if (!head) {
      if (lock === 'skip' && (await chain.head(connection))) return undefined;
      if (this.mayStartChain && (await this.startAgain(connection))) return this.lock(connection, lock);
      throw new SealRefusedError(
        `Table "${database.tables.prefix}head" is empty, so nothing can be sealed. Restore its row from a backup.`,
      );
    }
    if (head.sequence < 0) {
      throw new SealRefusedError(
        `Table "${database.tables.prefix}head" has no valid sequence number, so nothing can be sealed. Restore its row from a backup.`,
      );
    }
    const locked = new LockedHead(this.parts, connection, head);
    const adopting = await this.adoption.entryFor(connection, head);
    if (adopting) await locked.append(adopting);
    else this.checkKeys(head);
    return locked;
  }

  /** Whether the chain has a head now. Another sealer may be giving it one too. */
  private async startAgain(connection: Connection): Promise<boolean> {
    const { database, chain } = this.parts;
    try {
      const started = await underSavepoint(connection, () => startChain(connection, database.tables));
      if (started && !this.hasStartedChain)
        logger.warn('The audit tables have been emptied, so a new chain begins.');
      this.hasStartedChain ||= started;
    } catch (error) {
      if (!database.dialect.isDuplicate(error)) throw error;
    }
    return (await chain.head(connection)) !== undefined;
  }

  private checkKeys(head: Head): void {
    const { keyId, sequence } = head;
    const { writeKeyId } = this.parts.keyring;
    if (keyId !== null && writeKeyId === null) {
      throw new SealRefusedError(
        `The chain is keyed (key "${keyId}") and this process has no key, so it cannot seal. Set chain.keys.`,
      );
    }
    if (keyId === null && writeKeyId !== null && sequence > 0) {
      throw new SealRefusedError(this.adoption.refusal(head));
    }
  }

  private schedule(delayMs: number): void {
    clearTimeout(this.timer);
    if (!this.active) return;
    outsideScope(() => {
      this.timer = setTimeout(() => void (this.running = this.round()), delayMs).unref();
    });
  }

  private async round(): Promise<void> {
    const { chain } = this.parts;
    const database = timeLimited(this.parts.database, ROUND_LIMIT_MS, this.giveUp.signal);
    let delayMs = Math.max(this.feed ? FED_POLL_MS : POLL_MS, this.intervalMs);
    const expected = !this.feed && this.nudged && this.sealedLastRound;
    this.nudged = this.sealedLastRound = false;
    try {
      if (this.adoption.possible && (await database.read((connection) => chain.head(connection)))?.keyId) {
        this.adoption.possible = false;
      }
      // What is recorded already is sealed even if the inbox cannot be drained.
      const feeding = this.feed?.(false, this.giveUp.signal);
      await feeding?.catch(() => undefined);
      const sealed = await this.drain('skip', database, expected);
      await feeding;
      // The other sealer may have read the marks before ours were committed.
      if (sealed === undefined) this.nudged = true;
      else this.sealedLastRound = sealed > 0;
      this.idleRounds = sealed || this.nudged ? 0 : this.idleRounds + 1;
      // At random, so that those which were attached together do not wake together.
      if (this.parts.isQuiet && this.idleRounds >= QUIET_AFTER) delayMs *= QUIET * (0.5 + Math.random() / 2);
      this.lastFailure = undefined;
    } catch (error) {
      if (error instanceof DatabaseBusyError) this.nudged = true;
      else delayMs = Math.max(this.report(error), this.intervalMs);
    }
    this.running = undefined;
    this.schedule(this.nudged ? this.intervalMs : delayMs);
  }

  /** Logs a failure once, however often it repeats. Returns when to try again. */
  private report(error: unknown): number {
    if (this.parts.database.dialect.isReadOnly(error)) return 12 * POLL_MS;
    const message = messageOf(error);
    if (message !== this.lastFailure) logger.error(`Entries are waiting to be sealed: ${message}`);
    this.lastFailure = message;
    return 1000;
  }

  announce(): void {
    for (const listener of this.listeners) listener();
  }
}
