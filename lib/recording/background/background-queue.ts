import { rowLength, type EntryRow } from '../../entry/entry-row.js';
import { AuditRecordError, messageOf } from '../../entry/errors.js';
import type { Keyring } from '../../entry/keyring.js';
import { waitAtMost } from '../../entry/time-limit.js';
import type { Database } from '../../storage/database.js';
import type { EntryTable } from '../../storage/tables/entry-table.js';
import { OnceInserter, type Refusal } from '../../storage/tables/stored-once.js';
import type { Losses } from '../pipeline/losses.js';
import { Drain } from './queue-drain.js';
import { QueueLosses } from './queue-losses.js';
import { QueuedBatches } from './queued-batches.js';
import { inBackground } from './retry.js';
import { Spooler, spoolOf } from './spooler.js';

export interface QueueParts {
  database: Database;
  entries: EntryTable;
  keyring: Keyring;
  losses: Losses;
  onCommit(): void;
  /** Changes that triggers have seen are older than these entries, and must get their ids first. */
  catchUp(): Promise<void> | undefined;
}

export interface QueueOptions {
  /** The limit `queuedEntries`. */
  capacity: number;
  queuedBytes: number;
  spoolBytes: number;
  spoolDir?: string | undefined;
}

/** How long `flush()` and the shutdown go on while nothing can be stored. */
const PATIENCE_MS = 5000;
/** How long the shutdown goes on if the entries are safe in the spool. */
const SPOOLED_PATIENCE_MS = 1000;
/** How often to look for files that another process has left. */
const SCAN_MS = 5000;

/**
 * Stores the entries that belong to no transaction, each exactly once, without making their callers wait.
 *
 * A failed attempt is repeated after 0.2 s, doubling to 5 s. An attempt that gets no answer in 10 s (more
 * for large entries) has its connection closed. On SQLite the queue also waits while a transaction of the
 * application has the one connection.
 *
 * Each attempt takes a database lock for its batch and looks for the entries' digests first.
 *
 * When an INSERT fails, the queue inserts a harmless entry in a transaction that it rolls back. If that
 * fails too, the database counts as down. If not, the batch is split until the entry at fault is found.
 */
export class BackgroundQueue {
  private readonly memory = new QueuedBatches();
  private readonly losses: QueueLosses;
  private readonly drain: Drain;
  private spooler: Spooler | undefined;
  private scanTimer: NodeJS.Timeout | undefined;
  /** Refused entries have left the queue before they are in their file and counted. */
  private settingAside: Promise<void> | undefined;
  private closing = new AbortController();

  constructor(
    private readonly parts: QueueParts,
    private readonly options: QueueOptions,
  ) {
    this.losses = new QueueLosses(parts.losses);
    this.drain = new Drain({
      hasNext: () => !this.closing.signal.aborted && this.waitsUpTo(Infinity),
      next: () => this.storeNext(),
      onFailure: () => void this.spooler?.spill(),
    });
  }

  /** How many entries are not in the database yet. */
  get size(): number {
    return this.memory.entries + (this.spooler?.spool.entries ?? 0);
  }

  /** The tables are there. */
  async start(): Promise<void> {
    const { parts, memory, losses, drain } = this;
    const { spoolDir, spoolBytes } = this.options;
    if (this.closing.signal.aborted) this.closing = new AbortController();
    if (spoolDir === undefined) return;
    const spool = await spoolOf(parts, spoolDir, spoolBytes);
    const spooler = new Spooler(spool, {
      keyring: parts.keyring,
      memory,
      losses,
      onSpilled: () => drain.wake(),
    });
    await spooler.open();
    this.spooler = spooler;
    const { signal } = this.closing;
    const timer = (this.scanTimer = inBackground(SCAN_MS, async () => {
      // A directory that cannot be read shows when an entry has to be written.
      await spool.scan(memory.ticket).catch(() => undefined);
      drain.wake();
      if (!signal.aborted) timer.refresh();
    }));
    drain.wake();
  }

  push(row: EntryRow): void {
    const { memory, spooler, drain, options } = this;
    const spools = spooler !== undefined && spooler.problem === undefined;
    if (this.closing.signal.aborted && !spools) return this.losses.add('the application has shut down', 1);
    const crowded = memory.entries >= options.capacity;
    if (crowded && !spools) return this.overflow('queuedEntries');
    if (memory.entries && memory.length + rowLength(row) > options.queuedBytes)
      return this.overflow('queuedBytes');
    memory.add(row);
    if (this.closing.signal.aborted) return void this.abandon();
    if (spools && (crowded || memory.length > options.queuedBytes / 2)) void spooler.spill();
    else spooler?.spillLater(drain.failure !== undefined);
    drain.wake();
  }

  /** While the database is down, it resolves if the entries are in the spool, and rejects if they are not. */
  async flush(): Promise<void> {
    const { ticket } = this.memory;
    const isDone = (): boolean => this.closing.signal.aborted || !this.waitsUpTo(ticket);
    if (!(await this.drain.until(isDone, PATIENCE_MS))) await this.spillUpTo(ticket);
    await this.settingAside;
    if (this.closing.signal.aborted || !this.inMemoryUpTo(ticket)) return;
    const cause = this.drain.failure?.error;
    throw new AuditRecordError(
      `Audit entries could not be stored: ${messageOf(cause)} (${this.memory.entries} wait in memory, and will be tried again).`,
      { cause },
    );
  }

  /** The data source is about to close. Never throws. */
  async stop(): Promise<void> {
    const { drain, memory } = this;
    clearTimeout(this.scanTimer);
    const isEmpty = (): boolean => !this.waitsUpTo(Infinity);
    if (this.spooler && !(await drain.until(isEmpty, SPOOLED_PATIENCE_MS, true)))
      await this.spillUpTo(memory.ticket);
    const { ticket } = memory;
    await drain.until(() => !this.inMemoryUpTo(ticket), PATIENCE_MS);
    await this.settingAside;
    this.closing.abort();
    await this.abandon();
    this.losses.log();
  }

  /** After the shutdown, only the spool can keep an entry. */
  private async abandon(): Promise<void> {
    const { memory, drain } = this;
    const { ticket } = memory;
    await this.spillUpTo(ticket);
    const why = drain.failure ? ` while they could not be stored (${messageOf(drain.failure.error)})` : '';
    while (this.inMemoryUpTo(ticket)) {
      const batch = memory.take()!;
      memory.remove(batch);
      this.losses.add(`the application shut down${why}. ${this.spoolAdvice()}`, batch.rows.length);
    }
  }

  private async spillUpTo(ticket: number): Promise<void> {
    const { spooler } = this;
    // The first may be one that was under way before the newest entries came.
    for (let round = 0; spooler && round < 2 && this.inMemoryUpTo(ticket); round++) await spooler.spill();
  }

  private inMemoryUpTo(ticket: number): boolean {
    const { oldest } = this.memory;
    return oldest !== undefined && oldest.ticket <= ticket;
  }

  private waitsUpTo(ticket: number): boolean {
    for (const file of this.spooler?.spool.waiting.values() ?? []) if (file.ticket <= ticket) return true;
    return this.inMemoryUpTo(ticket);
  }

  private overflow(limit: string): void {
    this.losses.add(`the queue has reached limits.${limit}. ${this.spoolAdvice()}`, 1);
  }

  private spoolAdvice(): string {
    const { spooler } = this;
    if (!spooler) return 'With spoolDir, entries wait on disk.';
    return spooler.problem ? `The spool takes no more: ${spooler.problem}.` : 'The spool could not keep up.';
  }

  /** Files first, because they are older. */
  private async storeNext(): Promise<void> {
    const { memory, spooler } = this;
    const file = spooler?.spool.waiting.values().next().value;
    if (file) return spooler.storeFile(file, (rows) => this.store(rows));
    const batch = memory.take()!;
    const refused = await this.store(batch.rows);
    // A batch that went to the spool meanwhile has its refusals reported from there.
    if (!memory.remove(batch) || !refused.length) return;
    await (this.settingAside = this.setAside(refused));
  }

  private async setAside(refused: readonly Refusal[]): Promise<void> {
    const rows = refused.map(({ row }) => row);
    const kept = await this.spooler?.spool.write(rows, 'rejected').catch(() => undefined);
    const where = kept ? `. They are set aside in ${kept}` : '';
    this.losses.add(`the database refuses them (${messageOf(refused[0]!.error)})${where}`, rows.length);
  }

  private async store(rows: readonly EntryRow[]): Promise<Refusal[]> {
    if (!rows.length) return [];
    await waitAtMost(PATIENCE_MS, this.parts.catchUp());
    const refused = await new OnceInserter(this.parts, this.closing.signal).store(rows, rows[0]!.digest);
    this.parts.onCommit();
    return refused;
  }
}
