import { clientTap } from '../../../storage/dialects/postgres/client-tap.js';
import type { PgClient } from '../../../storage/dialects/postgres/connection.js';
import { postgres } from '../../../storage/dialects/postgres/dialect.js';
import { raw, sql } from '../../../storage/sql.js';
import type { InboxRow } from '../../../storage/tables/inbox-table.js';
import type { Carrier } from '../trigger-dialect.js';
import { SESSION } from './function.js';

/** What is known of the server session behind a client. */
interface Backend {
  session: string;
  login: string;
  /** A pooler picks another session for each transaction. */
  isPooled: boolean;
  /** The server's clock, less `performance.now()`. */
  offsetMs: number;
  askedAt: number;
}

/** How long a statement may wait in a pooler: a little more than PgBouncer allows by default. */
const POOLED_MS = 150_000;
const CLOCK_TRUSTED_MS = 60_000;

const backends = new WeakMap<object, Backend>();

const bindingOf = ({ session, login }: Pick<InboxRow, 'session' | 'login'>, isPooled: boolean): string =>
  `${isPooled ? '' : session}|${login}`;

async function ask(client: PgClient & { processID: number }): Promise<Backend> {
  const askedAt = performance.now();
  const [row] = await postgres
    .connection(client)
    .rows(sql`SELECT ${raw(SESSION)}, session_user, pg_backend_pid(), ${postgres.now}`);
  const [session, login, pid, now] = row as [string, string, string, string];
  const backend = {
    session,
    login,
    isPooled: Number(pid) !== client.processID,
    offsetMs: Number(now) - performance.now(),
    askedAt,
  };
  backends.set(client, backend);
  return backend;
}

/** The token is a comment at the end of the statement, so it takes no round trip and leaves nothing in the session. */
export const carrier: Carrier = {
  async carry(handle, { seal }, send) {
    const client = handle as PgClient & { processID: number };
    let backend = backends.get(client);
    // In a transaction that has failed, the statement is about to get the same error, and from its own caller.
    if (!backend || (backend.isPooled && performance.now() - backend.askedAt > CLOCK_TRUSTED_MS))
      backend = await ask(client).catch(() => backend);
    if (!backend) return send();
    const { isPooled, offsetMs } = backend;
    const token = seal(
      bindingOf(backend, isPooled),
      isPooled ? { until: Math.round(performance.now() + offsetMs + POOLED_MS) } : undefined,
    );
    const tap = clientTap(client);
    const outer = tap.comment;
    tap.comment = `\n/* audit:${token}*/`;
    try {
      return await send();
    } finally {
      tap.comment = outer;
    }
  },
  // Deferred triggers of the application write during the commit.
  steering: ['commit'],
  binding: bindingOf,
};
