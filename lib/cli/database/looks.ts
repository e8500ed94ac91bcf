import { hostname, userInfo } from 'node:os';
import { runScope, type RunOptions } from '../../context/run-scope.js';
import { extendScope } from '../../context/scope.js';
import type { EntryRow } from '../../entry/entry-row.js';
import { lastConfiguration } from '../../monitoring/lifetime.js';
import { REPEAT_MS, lookEntry } from '../../recording/pipeline/self-audit.js';
import { sql } from '../../storage/sql.js';
import type { Trail } from '../../wiring/trail.js';

/** The flags that say what was read. The others may hold a password, or name files. */
const TOLD = [
  'type',
  'id',
  'children',
  'entry',
  'event',
  'kind',
  'user',
  'tenant',
  'batch',
  'transaction',
  'from',
  'to',
  'search',
  'filter',
  'format',
];
/** How many of a user's newest entries are searched for the same look. */
const RECENT = 50;

/** Who runs the command, as far as the operating system says. */
export function operator(): RunOptions {
  let userId: string | null;
  try {
    userId = userInfo().username;
  } catch {
    // A container's user may have no name.
    userId = null;
  }
  return { userId: userId ?? 'unknown', userType: 'cli', userAgent: `audit-chain on ${hostname()}` };
}

/** Whether an application with `selfAudit` has run on the trail. */
export async function recordsLooks({ database, entries }: Trail): Promise<boolean> {
  return (await database.read((connection) => lastConfiguration(entries, connection))) !== undefined;
}

/** Puts a read on the record, unless the same one has just been. */
export async function recordLook(
  { database, entries, recorder }: Trail,
  command: string,
  flags: object,
): Promise<void> {
  const told = Object.entries(flags).filter(([name]) => TOLD.includes(name));
  const stamp = extendScope(runScope(operator()), () => recorder.stamp());
  const row = lookEntry(recorder, stamp, 'the command line', { command, ...Object.fromEntries(told) });
  await database.write(async (connection) => {
    const recent = await entries.select(
      connection,
      sql`e.user_id = ${row.userId}`,
      sql`ORDER BY e.id DESC LIMIT ${RECENT}`,
    );
    const isSame = (other: EntryRow): boolean =>
      other.event === row.event &&
      other.meta === row.meta &&
      Date.now() - Date.parse(other.createdAt) < REPEAT_MS;
    if (!recent.some((entry) => isSame(entry.row))) await entries.insert(connection, [row]);
  });
}
