import { rowLength, type EntryRow } from '../../entry/entry-row.js';
import { INSERT_LENGTH } from '../../storage/tables/entry-table.js';

const BATCH_ROWS = 500;

/** Entries that are stored together. Once it has been taken, a batch gets no more. */
export interface QueuedBatch {
  readonly rows: EntryRow[];
  /** Counts up from batch to batch. */
  readonly ticket: number;
  length: number;
}

/** The entries that wait in memory, oldest first. */
export class QueuedBatches {
  entries = 0;
  /** In characters, which is about bytes. */
  length = 0;
  /** That of the newest batch. */
  ticket = 0;
  private readonly batches = new Set<QueuedBatch>();
  private open: QueuedBatch | undefined;

  get oldest(): QueuedBatch | undefined {
    return this.batches.values().next().value;
  }

  add(row: EntryRow): void {
    const length = rowLength(row);
    if (!this.open || this.open.rows.length >= BATCH_ROWS || this.open.length + length > INSERT_LENGTH) {
      this.batches.add((this.open = { rows: [], ticket: ++this.ticket, length: 0 }));
    }
    this.open.rows.push(row);
    this.open.length += length;
    this.entries++;
    this.length += length;
  }

  /** The oldest batch. It stays here until it is removed. */
  take(): QueuedBatch | undefined {
    const { oldest } = this;
    if (oldest === this.open) this.open = undefined;
    return oldest;
  }

  /** False if it was gone already. */
  remove(batch: QueuedBatch): boolean {
    if (!this.batches.delete(batch)) return false;
    this.entries -= batch.rows.length;
    this.length -= batch.length;
    return true;
  }
}
