import type { Connection, Dialect } from '../../dialect.js';
import { raw } from '../../sql.js';

/** Left to itself, SQLite only marks space as free, and keeps older copies of pages in its write-ahead log. */
export const shredder: Dialect['shredder'] = {
  overwriting: (connection, fn) => withPragma(connection, 'secure_delete', 1, fn),
  async dropOldPages(connection) {
    if (await connection.inTransaction()) return;
    // The driver is synchronous, so waiting for another process would stop this one.
    await withPragma(connection, 'busy_timeout', 0, () =>
      connection.rows(raw('PRAGMA wal_checkpoint(TRUNCATE)')),
    );
  },
};

async function withPragma<T>(
  connection: Connection,
  name: string,
  value: number,
  fn: () => Promise<T>,
): Promise<T> {
  const before = Number((await connection.rows(raw(`PRAGMA ${name}`)))[0]![0]);
  await connection.rows(raw(`PRAGMA ${name} = ${value}`));
  try {
    return await fn();
  } finally {
    // This one setting reads as a number that it does not accept back.
    await connection.rows(
      raw(`PRAGMA ${name} = ${name === 'secure_delete' && before === 2 ? 'FAST' : before}`),
    );
  }
}
