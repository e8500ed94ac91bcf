import type { DataSource } from 'typeorm';
import type { ErasablePart } from '../../lib/entry/audit-entry.js';
import {
  PART_FIELDS,
  commitment,
  entryDigest,
  genesisHash,
  linkHash,
  randomHex,
} from '../../lib/entry/digest.js';
import type { EntryRow, Link } from '../../lib/entry/entry-row.js';
import { sha256 } from '../../lib/entry/sha256.js';
import type { PrunedRun } from '../../lib/entry/system-entries.js';
import { raw, sql } from '../../lib/storage/sql.js';
import { ENTRY_COLUMNS, columnOf } from '../../lib/storage/layout.js';
import { Trail } from '../../lib/wiring/trail.js';

const TABLES = ['audit_logs', 'audit_chain', 'audit_waiting', 'audit_head'];

/** Someone who can write to a test's database and knows the format, but has no key. */
export class Intruder {
  private readonly trail: Trail;

  constructor(private readonly dataSource: DataSource) {
    this.trail = new Trail(dataSource, {});
  }

  async run(...statements: string[]): Promise<void> {
    for (const statement of statements) await this.dataSource.query(statement);
  }

  backUp(): Promise<void> {
    return this.run(...TABLES.map((table) => `CREATE TABLE kept_${table} AS SELECT * FROM ${table}`));
  }

  restore(): Promise<void> {
    return this.dataSource.transaction(async (manager) => {
      for (const table of TABLES) {
        await manager.query(`DELETE FROM ${table}`);
        await manager.query(`INSERT INTO ${table} SELECT * FROM kept_${table}`);
      }
    });
  }

  async row(id: number): Promise<EntryRow> {
    const { database, entries } = this.trail;
    return (await database.read((connection) => entries.select(connection, sql`e.id = ${id}`, raw(''))))[0]
      .row;
  }

  async link(sequence: number): Promise<Link> {
    return (await this.trail.database.read((connection) => this.trail.chain.link(connection, sequence)))!;
  }

  async set(id: number, fields: Partial<EntryRow>): Promise<void> {
    await this.trail.database.write(async (connection) => {
      for (const [field, value] of Object.entries(fields)) {
        const column = raw(columnOf(field as keyof EntryRow));
        await connection.run(sql`UPDATE audit_logs SET ${column} = ${value} WHERE id = ${id}`);
      }
    });
  }

  /** Changes an entry and gives it the digest that fits, with no key. */
  async forge(id: number, fields: Partial<EntryRow>): Promise<void> {
    const digest = entryDigest({ ...(await this.row(id)), ...fields, keyId: null }, sha256);
    await this.set(id, { ...fields, keyId: null, digest });
  }

  copy(id: number, to: number | string): Promise<void> {
    return this.run(
      `INSERT INTO audit_logs (id, ${ENTRY_COLUMNS}) SELECT ${to}, ${ENTRY_COLUMNS} FROM audit_logs WHERE id = ${id}`,
    );
  }

  /** A new entry, modelled on the first. */
  async insert(id: number, fields: Partial<EntryRow> = {}): Promise<void> {
    await this.copy(1, id);
    await this.forge(id, { valuesSalt: randomHex(), ...fields });
  }

  /** Adds a link for an entry, and moves the head. */
  async append(id: number): Promise<void> {
    const { digest } = await this.row(id);
    const { chain, database } = this.trail;
    await database.write(async (connection) => {
      const head = (await chain.head(connection))!;
      const link = { sequence: head.sequence + 1, entryId: String(id), keyId: null, prevHash: head.hash };
      await chain.append(connection, [{ ...link, hash: linkHash(link, digest, sha256) }]);
    });
  }

  async account(id: number, event: string, meta: object): Promise<void> {
    await this.insert(id, { kind: 'system', entityType: '$audit', event, meta: JSON.stringify(meta) });
  }

  /** Does to an entry exactly what an erasure would. */
  async blank(id: number, part: ErasablePart): Promise<void> {
    const erased = JSON.stringify({ [part]: commitment(await this.row(id), part) });
    await this.set(id, { ...Object.fromEntries(PART_FIELDS[part].map((field) => [field, null])), erased });
  }

  /** Removes entries with their links. */
  remove(where: string): Promise<void> {
    return this.run(
      `DELETE FROM audit_logs WHERE id IN (SELECT entry_id FROM audit_chain WHERE ${where})`,
      `DELETE FROM audit_chain WHERE ${where}`,
    );
  }

  /** Removes one link as a prune would, and returns the account of it. */
  async prune(sequence: number): Promise<PrunedRun> {
    const { entryId, keyId, prevHash, hash } = await this.link(sequence);
    const { digest } = await this.row(Number(entryId));
    await this.remove(`seq = ${sequence}`);
    return [sequence, sequence, prevHash, hash, [[entryId, digest, keyId]]];
  }

  /** Makes the head say that the chain ends here. */
  async moveHead(sequence: number): Promise<void> {
    const { database, chain } = this.trail;
    await database.write(async (connection) => {
      const { chainId } = (await chain.head(connection))!;
      const { hash, keyId } = (await chain.link(connection, sequence)) ?? {
        hash: genesisHash(chainId),
        keyId: null,
      };
      await connection.run(sql`UPDATE audit_head SET seq = ${sequence}, hash = ${hash}, key_id = ${keyId}`);
    });
  }

  async cutAfter(sequence: number): Promise<void> {
    await this.remove(`seq > ${sequence}`);
    await this.moveHead(sequence);
  }

  /** Computes every digest and link again, with no key. */
  async recompute(): Promise<void> {
    const rows = await this.dataSource.query('SELECT id FROM audit_logs WHERE chained ORDER BY id');
    await this.run('DELETE FROM audit_chain');
    await this.moveHead(0);
    for (const { id } of rows) {
      await this.forge(Number(id), {});
      await this.append(Number(id));
    }
  }
}
