import { logger } from '../../../context/logger.js';
import { messageOf } from '../../../entry/errors.js';
import type { Connection, Dialect } from '../../dialect.js';
import { raw } from '../../sql.js';

/** The process stands still while the file is rebuilt, so a larger one is left to the operator. */
const REBUILD_MIB = 256;

/** Left to itself, SQLite only marks space as free, and keeps older copies of pages in its write-ahead log. */
export const shredder: Dialect['shredder'] = {
  overwriting: (connection, fn) => withPragma(connection, 'secure_delete', 1, fn),
  async dropOldPages(connection) {
    if (await connection.inTransaction()) return warnOfCopies('a transaction is open');
    // The driver is synchronous, so waiting for another process would stop this one.
    await withPragma(connection, 'busy_timeout', 0, async () => {
      const obstacle = await rebuild(connection).catch(messageOf);
      if (obstacle) warnOfCopies(obstacle);
      await connection.rows(raw('PRAGMA wal_checkpoint(TRUNCATE)'));
    });
  },
};

function warnOfCopies(obstacle: string): void {
  logger.warn(
    `Copies of what was erased may be left in the SQLite file (${obstacle}). Run VACUUM to destroy them.`,
  );
}

/** Updates and page splits have left copies in free space, and only VACUUM finds those. Returns what kept it from running. */
async function rebuild(connection: Connection): Promise<string | undefined> {
  const [size] = await connection.rows(
    raw('SELECT page_count * page_size FROM pragma_page_count, pragma_page_size'),
  );
  if (Number(size![0]) > REBUILD_MIB * 2 ** 20) return `it is larger than ${REBUILD_MIB} MiB`;
  const [keyless] = await connection.rows(
    raw(`SELECT t.name FROM sqlite_master t
      WHERE t.type = 'table' AND t.rootpage > 0 AND t.name NOT LIKE 'sqlite_%' AND t.name <> 'typeorm_metadata'
        AND NOT EXISTS (SELECT 1 FROM pragma_table_info(t.name) WHERE pk)
        AND NOT EXISTS (SELECT 1 FROM pragma_index_list(t.name))`),
  );
  if (keyless) return `VACUUM may change the rowids of "${keyless[0]}", which has no key`;
  await connection.run(raw('VACUUM'));
  return undefined;
}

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
