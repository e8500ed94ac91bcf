import { linkHash } from '../../entry/digest.js';
import type { EntryRow, Link } from '../../entry/entry-row.js';
import type { Keyring } from '../../entry/keyring.js';
import type { Connection } from '../../storage/dialect.js';
import type { ChainTable, Head, WaitingEntry } from '../../storage/tables/chain-table.js';
import type { EntryTable } from '../../storage/tables/entry-table.js';

interface Parts {
  keyring: Keyring;
  chain: ChainTable;
  entries: EntryTable;
}

/** The right to extend the chain, for the length of one transaction. */
export class LockedHead {
  constructor(
    private readonly parts: Parts,
    readonly connection: Connection,
    public head: Head,
  ) {}

  /** Gives the chained ones among these entries their places. Returns how many those are. */
  async link(waiting: readonly WaitingEntry[], areMarked = true): Promise<number> {
    const { keyring, chain } = this.parts;
    const keyId = keyring.writeKeyId;
    const links: Link[] = [];
    let { sequence, hash } = this.head;
    for (const { id, digest, chained } of waiting) {
      if (!chained) continue;
      const link = { sequence: ++sequence, entryId: id, keyId, prevHash: hash, hash: '' };
      link.hash = hash = linkHash(link, digest, keyring.write);
      links.push(link);
    }
    await chain.append(this.connection, links);
    if (areMarked) await chain.unmark(this.connection, waiting);
    if (links.length) this.head = { chainId: this.head.chainId, sequence, hash, keyId };
    return links.length;
  }

  /** Stores chained entries and seals them at once, so that a system entry commits together with what it accounts for. */
  async append(...rows: EntryRow[]): Promise<void> {
    const ids = await this.parts.entries.insert(this.connection, rows, true);
    await this.link(
      rows.map(({ digest }, at) => ({ id: ids[at]!, digest, chained: true })),
      false,
    );
  }
}
