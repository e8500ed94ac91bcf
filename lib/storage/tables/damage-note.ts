import type { Database } from '../database.js';
import { sql } from '../sql.js';

const NAME = '$damage';
const NEVER = Number.MAX_SAFE_INTEGER;
/** How long it waits for a transaction that has SQLite's one connection. */
const PATIENCE_MS = 250;

/**
 * A short text that outlives the process. It is a row among the sinks' cursors, which every application
 * may write already: one that is ahead of all entries, so it holds nothing back, and is never abandoned.
 */
export class DamageNote {
  constructor(private readonly database: Database) {}

  async read(): Promise<string | undefined> {
    const { database } = this;
    const [row] = await database.read((connection) =>
      connection.rows(sql`SELECT owner FROM ${database.tables.cursors} WHERE name = ${NAME}`),
    );
    return row && String(row[0]);
  }

  /** Keeps an earlier text. Undefined removes it. */
  async write(text: string | undefined): Promise<void> {
    const { database } = this;
    const { cursors } = database.tables;
    if (((await this.read()) === undefined) === (text === undefined)) return;
    const statement =
      text === undefined
        ? sql`DELETE FROM ${cursors} WHERE name = ${NAME}`
        : sql`INSERT INTO ${cursors} (name, seq, position, owner, lease_until)
            VALUES (${NAME}, ${NEVER}, ${NEVER}, ${text}, ${NEVER})`;
    await database
      .write((connection) => connection.run(statement), PATIENCE_MS)
      .catch((error: unknown) => {
        if (!database.dialect.isDuplicate(error)) throw error;
      });
  }
}
