import { rollBack } from './database.js';
import type { Database } from './database.js';
import type { Connection } from './dialect.js';
import { idLiteral, sql } from './sql.js';
import type { Sql } from './sql.js';

/**
 * Runs `work` on one connection that sees one moment, wherever that holds up no writer. That is
 * everywhere but on SQLite without WAL, where each statement sees the newest commits instead.
 * On SQLite the data source must serve nothing else meanwhile.
 */
export function inSnapshot<T>(database: Database, work: (connection: Connection) => Promise<T>): Promise<T> {
  return database.read(async (connection) => {
    if (!(await database.dialect.beginSnapshot(connection))) return work(connection);
    try {
      return await work(connection);
    } finally {
      await rollBack(connection);
    }
  });
}

/** For `EntryTable`: entries in a range of ids that had no link when the chain ended at `sequence`. */
export function unsealedAt(sequence: number, after: string, through: string): Sql {
  return sql`e.id > ${idLiteral(after)} AND e.id <= ${idLiteral(through)}
    AND (c.seq IS NULL OR c.seq > ${sequence})`;
}
