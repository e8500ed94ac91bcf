import { logger } from '../context/logger.js';
import type { Cursor } from '../storage/tables/cursor-table.js';
import type { SinkStore } from './sink-store.js';

/** How often a process says that its sinks are still wanted. */
export const UPKEEP_MS = 60 * 60 * 1000;
const ABANDONED_DAYS = 7;

/**
 * Keeps the cursors of this process's sinks alive, and lets go of those that no process has any
 * more. Not at once: during a deployment, or by design, other instances may have other sinks.
 */
export class CursorUpkeep {
  private readonly noted = new Set<string>();

  constructor(
    private readonly store: SinkStore,
    private readonly names: readonly string[],
  ) {}

  async run(mayForget: boolean): Promise<void> {
    const { store, names } = this;
    const { database, cursors } = store;
    if (names.length) await store.register();
    const isForeign = ({ name }: Cursor): boolean => !names.includes(name);
    const isAbandoned = (cursor: Cursor): boolean =>
      mayForget && isForeign(cursor) && -cursor.leaseLeftMs > ABANDONED_DAYS * 24 * UPKEEP_MS;
    const all = await database.read((connection) => cursors.all(connection));
    for (const cursor of all) if (isForeign(cursor) && !isAbandoned(cursor)) this.note(cursor);
    if (!all.some(isAbandoned)) return;
    for (const { name, seq } of await database.write((connection) =>
      cursors.forget(connection, isAbandoned),
    )) {
      logger.warn(
        `No instance has had sink "${name}" for ${ABANDONED_DAYS} days, so its cursor (at sequence ${seq}) is removed and nothing is kept for it any more.`,
      );
    }
  }

  /** Deletes the outbox rows that only a removed cursor had kept. */
  async trim(): Promise<void> {
    const { database, cursors } = this.store;
    if (!(await database.read((connection) => cursors.ends(connection)))?.position) return;
    while (await database.write((connection) => cursors.trim(connection)));
  }

  private note({ name, leaseLeftMs }: Cursor): void {
    if (-leaseLeftMs < 2 * UPKEEP_MS || this.noted.has(name)) return;
    this.noted.add(name);
    logger.warn(
      `No running instance has sink "${name}". Its cursor holds back pruning until it has been unused for ${ABANDONED_DAYS} days. If the sink is gone for good, delete its row from the cursors table.`,
    );
  }
}
