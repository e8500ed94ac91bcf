import { linkHash } from '../../entry/digest.js';
import type { EntryRow, Link } from '../../entry/entry-row.js';
import type { Keyring } from '../../entry/keyring.js';
import type { Connection, Dialect } from '../../storage/dialect.js';
import { raw, sql } from '../../storage/sql.js';
import type { ChainTable, Head, WaitingEntry } from '../../storage/tables/chain-table.js';
import type { EntryTable } from '../../storage/tables/entry-table.js';

interface Parts {
  keyring: Keyring;
  chain: ChainTable;
  entries: EntryTable;
  database: { dialect: Dialect };
}

/** The right to extend the chain, for the length of one transaction. */
export class LockedHead {
  constructor(
    private readonly parts: Parts,
    readonly connection: Connection,
    public head: Head,
  ) {}

  /** Gives the chained ones among these entries their places. Returns how many those are. */
  async link(waiting: readonly WaitingEntry[]): Promise<number> {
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
    await chain.unmark(this.connection, waiting);
    if (links.length) this.head = { chainId: this.head.chainId, sequence, hash, keyId };
    return links.length;
  }

  /** Records a system entry and seals it at once, so that it commits together with what it accounts for. */
  async append(row: EntryRow): Promise<void> {
    const { entries, database } = this.parts;
    await entries.insert(this.connection, [row]);
    const [stored] = await entries.select(
      this.connection,
      sql`e.created_at = ${database.dialect.time(row.createdAt)} AND e.digest = ${row.digest}`,
      raw(''),
    );
    await this.link([{ id: stored!.id, digest: row.digest, chained: true }]);
  }
}
