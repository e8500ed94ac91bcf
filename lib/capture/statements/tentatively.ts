import { rollBack } from '../../storage/database.js';
import { raw } from '../../storage/sql.js';
import type { Workbench } from './statement.js';

/**
 * Runs a try at the application's statement, and undoes it if that returns undefined or throws. Where
 * an error of the database ends the transaction, it still does, as it would without a savepoint.
 */
export async function tentatively<T>(
  { connection, strategy }: Workbench,
  attempt: () => Promise<T | undefined>,
): Promise<T | undefined> {
  await connection.run(raw('SAVEPOINT audit_try'));
  let result: T | undefined;
  try {
    result = await attempt();
  } catch (error) {
    if (!strategy.dialect.abortedCode || (await connection.isUsable()))
      await rollBack(connection, 'audit_try');
    throw error;
  }
  if (result === undefined) await connection.run(raw('ROLLBACK TO SAVEPOINT audit_try'));
  await connection.run(raw('RELEASE SAVEPOINT audit_try'));
  return result;
}
