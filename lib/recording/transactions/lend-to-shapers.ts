import type { Losses } from '../pipeline/losses.js';
import type { Session } from './session.js';

/**
 * Lends the session to the user's code. On PostgreSQL one failed statement aborts the transaction,
 * and its COMMIT then rolls back without an error. So where the change is meant to outlive a failing
 * logger, that code runs under a savepoint.
 */
export function lendToShapers<T>(session: Session, losses: Losses, fn: () => Promise<T>): Promise<T> {
  const { runner } = session;
  if (losses.onError !== 'log' || !session.dialect.abortedCode) return session.lend(fn);
  return session.lend(async () => {
    await runner.query('SAVEPOINT audit_shaping');
    try {
      const result = await fn();
      await runner.query('RELEASE SAVEPOINT audit_shaping');
      return result;
    } catch (error) {
      await runner.query('ROLLBACK TO SAVEPOINT audit_shaping');
      await runner.query('RELEASE SAVEPOINT audit_shaping');
      throw error;
    }
  });
}
