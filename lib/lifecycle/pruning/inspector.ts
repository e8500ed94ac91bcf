import type { Findings } from '../../chain/verification/findings.js';
import { checkOwnHashes, mayAccount } from '../../chain/verification/own-hashes.js';
import { keysEnabledAt } from '../../chain/verification/system-accounts.js';
import type { VerifierParts } from '../../chain/verification/verify-chain.js';
import { ERASABLE_PARTS } from '../../entry/audit-entry.js';
import { erasedParts, parseValues, type EntryRow, type Link } from '../../entry/entry-row.js';
import type { SystemMeta } from '../../entry/system-entries.js';
import { idLiteral, sql } from '../../storage/sql.js';
import { ofSystemEvents } from '../../storage/tables/conditions.js';

type InspectorParts = VerifierParts & { options: { chain?: { keyedFrom?: number } } };

/** Finds what verification holds against an entry, since pruning it would take the finding away. */
export class Inspector {
  /** The ids that sealed erasure entries list for each part. Read only if a blank is met. */
  private readonly erased = {
    actor: new Set<string>(),
    personal: new Set<string>(),
    values: new Set<string>(),
  };
  private erasuresReadThrough = '0';
  private readonly repeated = new Set<string>();
  private lastTimes = new Set<string>();

  private constructor(
    private readonly parts: InspectorParts,
    private readonly findings: Findings,
    private readonly keyedFrom: number,
  ) {}

  static async create(parts: InspectorParts, findings: Findings): Promise<Inspector> {
    const keyedFrom = parts.options.chain?.keyedFrom ?? (await keysEnabledAt(parts, findings));
    return new Inspector(parts, findings, keyedFrom ?? Infinity);
  }

  /** Call with each page before `isSound` is asked about its entries. */
  async prepare(rows: readonly EntryRow[]): Promise<void> {
    const { database, checks } = this.parts;
    const times = new Set(rows.map(({ createdAt }) => createdAt));
    const fresh = [...times].filter((time) => !this.lastTimes.has(time));
    this.lastTimes = times;
    const repeated = await database.read((connection) => checks.repeatedDigests(connection, fresh));
    for (const digest of repeated.keys()) this.repeated.add(digest);
    if (rows.some(({ erased }) => erased !== null)) await this.readErasures();
  }

  isSound(link: Link, row: EntryRow): boolean {
    const { findings } = this;
    const { entryId } = link;
    if (checkOwnHashes(link, row, this.parts.keyring, findings) !== 'sound') return false;
    if (this.isStripped(link)) {
      findings.keyStripped(link, this.parts.options.chain?.keyedFrom);
    } else if (this.repeated.has(row.digest)) {
      findings.add('entry_copied', link, `Entry ${entryId} is a copy of another entry, or has been copied.`);
    } else if (erasedParts(row).some((part) => !this.erased[part].has(entryId))) {
      const message = `Entry ${entryId} has a blank part that no sealed erasure accounts for.`;
      findings.add('erasure_unaccounted', link, message);
    } else {
      return true;
    }
    return false;
  }

  private isStripped({ keyId, sequence }: Link): boolean {
    return keyId === null && sequence >= this.keyedFrom;
  }

  /** Erasure entries are made under the head's lock, so their ids commit in order. */
  private async readErasures(): Promise<void> {
    const { entries, keyring } = this.parts;
    const unread = sql`${ofSystemEvents(['erased'])} AND e.id > ${idLiteral(this.erasuresReadThrough)}`;
    for await (const page of entries.pages(unread)) {
      for (const { id, link, row } of page) {
        this.erasuresReadThrough = id;
        if (!link || !mayAccount(link, row) || this.isStripped(link)) continue;
        if (checkOwnHashes(link, row, keyring, this.findings) !== 'sound') continue;
        const listed = (parseValues(row.meta) as Partial<SystemMeta['erased']> | null)?.entries;
        for (const part of ERASABLE_PARTS) {
          const ids = listed?.[part];
          if (Array.isArray(ids)) for (const entryId of ids) this.erased[part].add(entryId);
        }
      }
    }
  }
}
