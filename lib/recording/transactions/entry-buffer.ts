import { rowLength, type EntryRow } from '../../entry/entry-row.js';
import { INSERT_LENGTH } from '../../storage/tables/entry-table.js';

/** Entries that are owed, and that are cheaper to make together with others of their kind. */
export interface Debt {
  /** Takes over another debt if it can. */
  absorb(other: Debt): boolean;
  settle(): Promise<void>;
}

/** The entries of a transaction that have not been sent to the database yet. */
export class EntryBuffer {
  private rows: EntryRow[] = [];
  private length = 0;
  private debt: Debt | undefined;

  get isEmpty(): boolean {
    return this.rows.length === 0 && !this.debt;
  }

  get isFull(): boolean {
    return this.length >= INSERT_LENGTH;
  }

  get owes(): boolean {
    return this.debt !== undefined;
  }

  push(row: EntryRow): void {
    this.rows.push(row);
    this.length += rowLength(row);
  }

  async owe(debt: Debt): Promise<void> {
    if (this.debt?.absorb(debt)) return;
    await this.settle();
    this.debt = debt;
  }

  async settle(): Promise<void> {
    const { debt } = this;
    this.debt = undefined;
    await debt?.settle();
  }

  take(): EntryRow[] {
    const { rows } = this;
    this.rows = [];
    this.length = 0;
    return rows;
  }

  clear(): void {
    this.take();
    this.debt = undefined;
  }
}
