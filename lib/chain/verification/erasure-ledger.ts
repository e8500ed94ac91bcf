import { ERASABLE_PARTS } from '../../entry/audit-entry.js';
import { isRecord } from '../../entry/checks.js';
import { erasedParts, parseValues, type EntryRow, type Link } from '../../entry/entry-row.js';
import type { Findings } from './findings.js';

const bit = (part: (typeof ERASABLE_PARTS)[number]): number => 1 << ERASABLE_PARTS.indexOf(part);

/** Holds each blank part against the sealed erasure entries. Either may be met first. */
export class ErasureLedger {
  private readonly blanks: { sequence: number; entryId: string; parts: number; isSystem: boolean }[] = [];
  private readonly accounted = new Map<string, number>();

  /** Whether a blank is not accounted for so far. */
  get hasOpenBlanks(): boolean {
    return this.blanks.some(({ entryId, parts }) => parts & ~(this.accounted.get(entryId) ?? 0));
  }

  /** Whether the erasure entries met so far account for all that is blank in this one. */
  accountsFor(entryId: string, row: EntryRow): boolean {
    const allowed = this.allowed(entryId, row.kind === 'system');
    return erasedParts(row).every((part) => bit(part) & allowed);
  }

  /** Notes an entry that has an erased part. */
  blank({ sequence, entryId }: Link, row: EntryRow): void {
    const parts = erasedParts(row).reduce((bits, part) => bits | bit(part), 0);
    this.blanks.push({ sequence, entryId, parts, isSystem: row.kind === 'system' });
  }

  /** Notes a sealed erasure entry. */
  account(row: EntryRow): void {
    const entries = parseValues(row.meta)?.entries;
    if (!isRecord(entries)) return;
    for (const part of ERASABLE_PARTS) {
      const ids = entries[part];
      if (!Array.isArray(ids)) continue;
      for (const id of ids as string[]) this.accounted.set(id, (this.accounted.get(id) ?? 0) | bit(part));
    }
  }

  /** Returns how many entries are erased on the record. */
  settle(findings: Findings): number {
    let erased = 0;
    for (const blank of this.blanks) {
      const allowed = this.allowed(blank.entryId, blank.isSystem);
      const open = ERASABLE_PARTS.filter((part) => blank.parts & bit(part) & ~allowed);
      if (!open.length) erased++;
      else {
        const message = `Entry ${blank.entryId} has a blank part (${open.join(', ')}) that no sealed erasure accounts for.`;
        findings.add('erasure_unaccounted', blank, message);
      }
    }
    return erased;
  }

  /** The values of a system entry are what verification rests on. */
  private allowed(entryId: string, isSystem: boolean): number {
    return (this.accounted.get(entryId) ?? 0) & ~(isSystem ? bit('values') : 0);
  }
}
