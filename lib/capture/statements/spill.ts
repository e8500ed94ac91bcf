import { createCipheriv, randomBytes, randomUUID } from 'node:crypto';
import { closeSync, openSync, readSync, unlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { AuditRecordError, messageOf } from '../../entry/errors.js';
import { BATCH_ROWS, type Row } from '../plan/table-plan.js';

/** What is known of one row: as it was, and as it is or is expected to be. */
export type RowPair = [before: Row | null, after: Row | null];

const BATCH_CHARACTERS = 2_000_000;
const CHARACTERS_IN_MEMORY = 4_000_000;
/** Roughly what a cell costs besides its text. */
const CELL_OVERHEAD = 16;

function lengthOf(row: Row | null): number {
  let length = 0;
  if (row) for (const cell of row) length += CELL_OVERHEAD + (typeof cell === 'string' ? cell.length : 0);
  return length;
}

/**
 * The rows of one statement, in batches. What does not fit in memory goes to a temporary file. Those
 * rows are not redacted yet, so the file has no name and is encrypted with a key that is never stored.
 * Writing is synchronous, which holds the driver back to the speed of the disk.
 */
export class Spill {
  size = 0;
  private readonly kept: RowPair[][] = [];
  private readonly stored: number[] = [];
  private current: RowPair[] = [];
  private currentLength = 0;
  private keptLength = 0;
  private file: { descriptor: number; key: Buffer } | undefined;

  push(pair: RowPair): void {
    this.size++;
    this.current.push(pair);
    this.currentLength += lengthOf(pair[0]) + lengthOf(pair[1]);
    if (this.current.length < BATCH_ROWS && this.currentLength < BATCH_CHARACTERS) return;
    if ((this.keptLength += this.currentLength) <= CHARACTERS_IN_MEMORY) this.kept.push(this.current);
    else this.store(this.current);
    this.current = [];
    this.currentLength = 0;
  }

  *batches(): Generator<RowPair[]> {
    yield* this.kept;
    let position = 0;
    for (const [index, length] of this.stored.entries()) {
      const bytes = Buffer.allocUnsafe(length);
      position += readSync(this.file!.descriptor, bytes, 0, length, position);
      yield JSON.parse(this.crypt(bytes, index).toString()) as RowPair[];
    }
    if (this.current.length) yield this.current;
  }

  close(): void {
    if (this.file) closeSync(this.file.descriptor);
    this.file = undefined;
  }

  private store(batch: RowPair[]): void {
    try {
      if (!this.file) {
        const path = join(tmpdir(), `audit-rows-${randomUUID()}`);
        this.file = { descriptor: openSync(path, 'wx+', 0o600), key: randomBytes(32) };
        unlinkSync(path);
      }
      const bytes = this.crypt(Buffer.from(JSON.stringify(batch)), this.stored.length);
      writeFileSync(this.file.descriptor, bytes);
      this.stored.push(bytes.length);
    } catch (error) {
      throw new AuditRecordError(
        `The rows of a large statement could not be kept in ${tmpdir()}: ${messageOf(error)}. Point TMPDIR at a writable folder with room for them.`,
        { cause: error },
      );
    }
  }

  /** In counter mode, decrypting is the same as encrypting. */
  private crypt(bytes: Buffer, batch: number): Buffer {
    const counter = Buffer.alloc(16);
    counter.writeUInt32BE(batch);
    return createCipheriv('aes-256-ctr', this.file!.key, counter).update(bytes);
  }
}
