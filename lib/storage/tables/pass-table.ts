import type { Database } from '../database.js';
import type { Connection } from '../dialect.js';
import { sql, type Sql } from '../sql.js';

const PREFIX = '$pass:';
const NEVER = Number.MAX_SAFE_INTEGER;

/** Both are digests: the table must give nobody a pass, nor say who has one. */
export interface StoredPass {
  digest: string;
  holder: string;
  lastsMs: number;
}

/**
 * The viewer's links and sessions. They are rows among the sinks' cursors, which every application may write
 * already. `seq` is when one ends, by the database's clock: ahead of any chain, so it holds nothing back.
 */
export class PassTable {
  constructor(private readonly database: Database) {}

  async add(pass: StoredPass): Promise<void> {
    await this.removeAll(sql`seq <= ${this.database.dialect.now}`);
    await this.database.write((connection) => this.insert(connection, pass));
  }

  async has(digest: string): Promise<boolean> {
    const { database } = this;
    const rows = await database.read((connection) =>
      connection.rows(sql`SELECT 1 FROM ${database.tables.cursors} WHERE ${this.valid(digest)}`),
    );
    return rows.length > 0;
  }

  /** Uses one pass up for another. Of any number of callers, in any process, one gets true. */
  async exchange(digest: string, pass: StoredPass): Promise<boolean> {
    const { database } = this;
    // A made-up pass must not cost a transaction.
    if (!(await this.has(digest))) return false;
    const { cursors } = database.tables;
    const remove = sql`DELETE FROM ${cursors} WHERE ${this.valid(digest)}`;
    if (!(await database.write((connection) => connection.run(remove)))) return false;
    await database.write((connection) => this.insert(connection, pass));
    return true;
  }

  revoke(holder: string): Promise<number> {
    return this.removeAll(sql`owner = ${holder} AND seq > ${this.database.dialect.now}`);
  }

  private valid(digest: string): Sql {
    return sql`name = ${PREFIX + digest} AND seq > ${this.database.dialect.now}`;
  }

  private insert(connection: Connection, { digest, holder, lastsMs }: StoredPass): Promise<number> {
    const { tables, dialect } = this.database;
    return connection.run(sql`
      INSERT INTO ${tables.cursors} (name, seq, position, owner, lease_until)
      VALUES (${PREFIX + digest}, ${dialect.now} + ${lastsMs}, ${NEVER}, ${holder}, ${NEVER})`);
  }

  /** A row at a time: sinks lock all rows in an order of their own, and holding two could deadlock with them. */
  private async removeAll(where: Sql): Promise<number> {
    const { database } = this;
    const { cursors } = database.tables;
    const rows = await database.read((connection) =>
      connection.rows(
        sql`SELECT name FROM ${cursors} WHERE name LIKE ${`${PREFIX}%`} AND position = ${NEVER} AND ${where}`,
      ),
    );
    let removed = 0;
    for (const [name] of rows)
      removed += await database.write((c) => c.run(sql`DELETE FROM ${cursors} WHERE name = ${name!}`));
    return removed;
  }
}
