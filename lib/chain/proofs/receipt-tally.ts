import type { Timestamp } from '../timestamps/token.js';
import type { VerifiedReceipt } from './receipt.js';
import type { TreeCheckpoint } from './tree-checkpoint.js';

/** What the receipts of one file come to. */
export class ReceiptTally {
  checked = 0;
  erased = 0;
  stamped = 0;
  /** The largest tree that a receipt is for. */
  checkpoint: TreeCheckpoint | null = null;
  /** The latest timestamp, by which every stamped entry existed. */
  timestamp: Timestamp | null = null;

  add({ entry, checkpoint, timestamp }: VerifiedReceipt): void {
    this.checked++;
    if (entry.erased.length) this.erased++;
    if (checkpoint.size > (this.checkpoint?.size ?? -1)) this.checkpoint = checkpoint;
    if (!timestamp) return;
    this.stamped++;
    if (!this.timestamp || timestamp.time > this.timestamp.time) this.timestamp = timestamp;
  }
}
