import type { AuditEntry } from '../entry/audit-entry.js';
import { toAuditEntry, type EntryRow } from '../entry/entry-row.js';

/** The entries that a unit test has recorded. Get it from a module that imports `AuditTestingModule`. */
export class InMemoryAuditLog {
  constructor(private readonly rows: EntryRow[] = []) {}

  /** The entries as a database would return them before they are sealed, oldest first. */
  entries(): AuditEntry[] {
    return this.rows.map((row, index) => toAuditEntry({ id: String(index + 1), row, link: null }));
  }

  /** Forgets all entries. */
  clear(): void {
    this.rows.length = 0;
  }
}
