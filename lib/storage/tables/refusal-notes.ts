import { sha256 } from '../../entry/sha256.js';
import type { Connection } from '../dialect.js';
import type { Tables } from '../layout.js';
import { sql } from '../sql.js';
import type { Cursor } from './cursor-table.js';

/** What a sink has not got whole. */
export interface RefusedEntries {
  count: number;
  /** The ids of the last ten. */
  ids: string[];
}

const NEVER = Number.MAX_SAFE_INTEGER;
const IDS_KEPT = 10;

/** Like the note of damage, it is a row among the cursors that holds nothing back and is never abandoned. */
export function refusalNoteName(sink: string): string {
  return `$refused:${/^[\w.-]+$/.test(sink) ? sink : sha256(sink)}`;
}

export function refusedBy(sink: string, cursors: readonly Cursor[]): RefusedEntries | undefined {
  const name = refusalNoteName(sink);
  const [count, ...ids] = cursors.find((cursor) => cursor.name === name)?.owner?.split(' ') ?? [];
  return count === undefined ? undefined : { count: Number(count), ids };
}

/** `cursors` were read under lock. An entry that is noted again, after a crash, counts once. */
export async function noteRefusal(
  connection: Connection,
  { cursors: table }: Tables,
  { sink, id, cursors }: { sink: string; id: string; cursors: readonly Cursor[] },
): Promise<void> {
  const name = refusalNoteName(sink);
  const { count = 0, ids = [] } = refusedBy(sink, cursors) ?? {};
  if (ids.includes(id)) return;
  const text = [count + 1, ...[...ids, id].slice(-IDS_KEPT)].join(' ');
  await connection.run(sql`DELETE FROM ${table} WHERE name = ${name}`);
  await connection.run(sql`
    INSERT INTO ${table} (name, seq, position, owner, lease_until)
    VALUES (${name}, ${NEVER}, ${NEVER}, ${text}, ${NEVER})`);
}
