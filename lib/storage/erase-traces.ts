import type { Database } from './database.js';
import type { Connection } from './dialect.js';

/** Writes zeros over what `fn` deletes, where the database can be told to. */
export function overwriting<T>(
  { dialect }: Database,
  connection: Connection,
  fn: () => Promise<T>,
): Promise<T> {
  return dialect.shredder?.overwriting(connection, fn) ?? fn();
}

/** Destroys older copies of pages, unless a transaction still needs them. */
export async function dropOldPages({ dialect, dataSource, sharedGate }: Database): Promise<void> {
  if (!dialect.shredder) return;
  await sharedGate!.exclusive(async () => {
    const connection = dialect.connection(await dataSource.driver.createQueryRunner('master').connect());
    if (!(await connection.inTransaction())) await dialect.shredder!.dropOldPages(connection);
  });
}
