import { logger } from '../../context/logger.js';
import { outsideScope } from '../../context/scope.js';
import type { EntryRow } from '../../entry/entry-row.js';
import { messageOf } from '../../entry/errors.js';
import type { Keyring } from '../../entry/keyring.js';
import { sha256 } from '../../entry/sha256.js';
import type { Database } from '../../storage/database.js';
import { ChainTable } from '../../storage/tables/chain-table.js';
import type { EntryTable } from '../../storage/tables/entry-table.js';
import type { Refusal } from '../../storage/tables/stored-once.js';
import type { QueueLosses } from './queue-losses.js';
import type { QueuedBatches } from './queued-batches.js';
import { inBackground } from './retry.js';
import { parseSpool } from './spool-format.js';
import { Spool, type SpoolFile } from './spool.js';

/** The longest that an entry stays in memory only, when the database is slow or hangs. */
const LINGER_MS = 1000;
/** The same once the database has failed. Not 0: each entry would get a file and a disk flush of its own. */
const GATHER_MS = 100;
const QUIET_MS = 60_000;

export interface SpoolerParts {
  keyring: Keyring;
  memory: QueuedBatches;
  losses: QueueLosses;
  /** Entries have moved from memory to a file. */
  onSpilled(): void;
}

/** Names a trail. The chain's id is not enough: copies of one database, such as those of a template, share it. */
export async function spoolOf(
  { database, entries }: { database: Database; entries: EntryTable },
  path: string,
  mostBytes: number,
): Promise<Spool> {
  const head = await database.read((connection) => new ChainTable(database, entries).head(connection));
  const { schema, prefix } = database.tables;
  const identity = JSON.stringify([head?.chainId, database.dataSource.driver.database, schema, prefix]);
  return new Spool(path, sha256(identity).slice(0, 16), mostBytes);
}

/** Moves entries from memory to the spool when the database does not take them soon, and from there to the database. */
export class Spooler {
  /** Why the spool took no entries when it was last asked. */
  problem: string | undefined;
  private timer: NodeJS.Timeout | undefined;
  private timerIsShort = false;
  private quietUntil = 0;
  private spilling: Promise<void> | undefined;

  constructor(
    readonly spool: Spool,
    private readonly parts: SpoolerParts,
  ) {}

  async open(): Promise<void> {
    const { rejected, orphaned } = await this.spool.open();
    const some = (names: string[]): string =>
      `${names.length} in all, such as ${this.spool.pathOf(names[0]!)}`;
    if (rejected.length) {
      logger.warn(
        `The spool has files that were set aside (${some(rejected)}). Look into them, then delete them.`,
      );
    }
    if (orphaned.length) {
      logger.warn(
        `The spool has old files of another trail (${some(orphaned)}). If its database is now this one, see docs/reference/spool.md.`,
      );
    }
  }

  /** Spills what is in memory now if it is still there after a while. */
  spillLater(soon: boolean): void {
    const { memory } = this.parts;
    const short = soon && this.problem === undefined;
    if (this.timer && (this.timerIsShort || !short)) return;
    clearTimeout(this.timer);
    this.timerIsShort = short;
    const { ticket } = memory;
    this.timer = inBackground(short ? GATHER_MS : LINGER_MS, () => {
      this.timer = undefined;
      if (memory.oldest && memory.oldest.ticket <= ticket) void this.spill();
      else if (memory.oldest) this.spillLater(short);
    });
  }

  /** Never rejects. What the spool does not take stays in memory. */
  spill(): Promise<void> {
    return (this.spilling ??= outsideScope(() => this.writeAll()).finally(() => {
      this.spilling = undefined;
      if (this.parts.memory.oldest) this.spillLater(true);
    }));
  }

  /** Stores the entries of a file through `store`, which throws while the database is down. */
  async storeFile(
    { name, entries }: SpoolFile,
    store: (rows: EntryRow[]) => Promise<Refusal[]>,
  ): Promise<void> {
    const { spool } = this;
    const text = await spool.read(name).catch((error: unknown) => ({ failure: messageOf(error) }));
    if (typeof text === 'object') return this.leave(name, text.failure);
    if (text === undefined) return this.remove(name);
    const { rows, damage, unreadable } = parseSpool(text, spool.trail, this.parts.keyring);
    if (unreadable) return this.leave(name, unreadable);
    const refused = await store(rows);
    const reason = refused.length ? `the database refuses them (${messageOf(refused[0]!.error)})` : damage;
    try {
      if (!reason) return await this.remove(name);
      const path = await spool.setAside(name);
      const lost = Math.max(1, entries - rows.length + refused.length);
      if (path) this.parts.losses.add(`${reason}. The spool file is set aside as ${path}`, lost);
    } catch (error) {
      this.leave(name, messageOf(error));
    }
  }

  private async remove(name: string): Promise<void> {
    await this.spool.remove(name);
    // There may be room again.
    this.problem = undefined;
  }

  private leave(name: string, reason: string): void {
    this.spool.leave(name);
    logger.error(`Spool file ${this.spool.pathOf(name)} is left as it is until the next start: ${reason}.`);
  }

  private async writeAll(): Promise<void> {
    const { memory } = this.parts;
    const newest = memory.ticket;
    try {
      // A batch that is on its way to the database is written too. If it arrives, its file adds nothing.
      while (memory.oldest && memory.oldest.ticket <= newest) {
        const batch = memory.take()!;
        await this.spool.write(batch.rows, batch.ticket);
        memory.remove(batch);
        this.problem = undefined;
        this.parts.onSpilled();
      }
    } catch (error) {
      this.problem = messageOf(error);
      if (Date.now() < this.quietUntil) return;
      this.quietUntil = Date.now() + QUIET_MS;
      logger.error(`The spool takes no more entries: ${this.problem}`);
    }
  }
}
