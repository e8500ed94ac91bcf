import { mysql } from '../../../storage/dialects/mysql/dialect.js';
import { raw } from '../../../storage/sql.js';
import type { InboxRow } from '../../../storage/tables/inbox-table.js';
import type { Carrier } from '../trigger-dialect.js';
import { LOGIN } from './bodies.js';

/** What is known of the session behind a connection. */
interface Held {
  binding: string;
  /** MariaDB takes two statements as one compound. */
  hasCompounds: boolean;
  /** The claim that `@audit_context` holds: undefined for none, and null after an error, when it is not known. */
  claim?: string | null | undefined;
}

type Handle = { query: (first: string | { sql: string }, ...rest: unknown[]) => unknown };

const CLEAR = 'SET @audit_context = NULL';
const sessions = new WeakMap<object, Held>();

const bindingOf = ({ session, login }: Pick<InboxRow, 'session' | 'login'>): string => `${session}|${login}`;

async function ask(handle: Handle): Promise<Held> {
  const [row] = await mysql.connection(handle).rows(raw(`SELECT CONNECTION_ID(), ${LOGIN}, VERSION()`));
  const [session, login, version] = row!.map(String) as [string, string, string];
  const held = { binding: bindingOf({ session, login }), hasCompounds: version.includes('MariaDB') };
  sessions.set(handle, held);
  return held;
}

/** Has the next statement carry `set`, if that is one of those with which TypeORM steers a transaction. */
async function together<T>(
  handle: Handle,
  set: string,
  send: () => Promise<T>,
): Promise<[result: T, carried: boolean]> {
  const [own, { query }] = [Object.hasOwn(handle, 'query'), handle];
  let carried = false;
  handle.query = (first, ...rest) => {
    const text = typeof first === 'string' ? first : first.sql;
    if (carried || !/^(START TRANSACTION|COMMIT|ROLLBACK)$/.test(text))
      return query.call(handle, first, ...rest);
    carried = true;
    const both = `BEGIN NOT ATOMIC ${set}; ${text}; END`;
    return query.call(handle, typeof first === 'string' ? both : { ...first, sql: both }, ...rest);
  };
  try {
    return [await send(), carried];
  } finally {
    // A copy would hide what a tracing library puts on the prototype later.
    if (own) handle.query = query;
    else Reflect.deleteProperty(handle, 'query');
  }
}

/**
 * A trigger cannot see the statement that set it off, so the token is in a variable of the session. That
 * is set when the claim changes, and cleared before the connection goes back to the pool.
 */
export const carrier: Carrier = {
  async carry(given, { kind, claim, seal }, send) {
    const handle = given as Handle;
    const held = sessions.get(handle) ?? (await ask(handle));
    const wanted = kind === 'commit' || kind === 'rollback' ? undefined : claim;
    const steers = this.steering.includes(kind);
    if (held.claim === wanted || (steers && !held.hasCompounds)) return send();
    const set = wanted === undefined ? CLEAR : `SET @audit_context = '${seal(held.binding)}'`;
    const before = held.claim;
    held.claim = null;
    if (steers) {
      const [result, carried] = await together(handle, set, send);
      held.claim = carried ? wanted : before;
      return result;
    }
    await mysql.connection(handle).run(raw(set));
    held.claim = wanted;
    return send();
  },
  steering: ['begin', 'commit', 'rollback'],
  untold: /\brow_count\s*\(/i,

  release(handle) {
    const held = sessions.get(handle as Handle);
    if (held?.claim === undefined) return;
    held.claim = undefined;
    // The driver sends statements in order, so nobody has to wait for this one.
    const connection = mysql.connection(handle);
    connection.run(raw(CLEAR)).catch(() => connection.abort());
  },

  async keepingLastId(connection, insert) {
    await connection.run(raw('SET @audit_last_id = LAST_INSERT_ID()'));
    await insert();
    await connection.run(raw('DO LAST_INSERT_ID(@audit_last_id)'));
  },
  beforeDrain: (connection) => connection.run(raw('SET @audit_bare = NULL')),
  childrenFirst: true,
  binding: bindingOf,
};
