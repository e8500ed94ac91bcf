import type { AuditDraft } from '../../entry/audit-entry.js';
import { parseValues } from '../../entry/entry-row.js';
import type { Database } from '../database.js';
import type { Connection } from '../dialect.js';
import { columnOf } from '../layout.js';
import { idLiteral, join, raw, sql } from '../sql.js';

const FIELDS = [
  'kind',
  'event',
  'hook',
  'entityType',
  'userId',
  'userType',
  'requestId',
  'ipAddress',
  'path',
] as const;

/** An entry without its values. */
export type Outline = Pick<AuditDraft, (typeof FIELDS)[number]> & { id: string };

/** A right that lets its holder change what has been recorded. `table` is without the prefix. */
export interface WideRight {
  right: 'UPDATE' | 'DELETE';
  table: string;
}

/** For each table, a column that not even an erasure changes. */
const FIXED_COLUMNS: Record<string, string> = { logs: 'digest', chain: 'hash', inbox: 'source' };

/** What the doctor asks of the audit tables. Each takes the same time however long the trail is. */
export class DoctorQueries {
  constructor(private readonly database: Database) {}

  async newest(connection: Connection, count: number): Promise<Outline[]> {
    const columns = raw(FIELDS.map(columnOf).join(', '));
    const rows = await connection.rows(
      sql`SELECT id, ${columns} FROM ${this.database.tables.logs} ORDER BY id DESC LIMIT ${count}`,
    );
    return rows.map(([id, ...cells]) => ({
      ...(Object.fromEntries(FIELDS.map((field, at) => [field, cells[at]])) as unknown as Outline),
      id: String(id),
    }));
  }

  /** The names of the fields that each of these entries has new values for. */
  async changedFields(connection: Connection, ids: readonly string[]): Promise<string[][]> {
    const rows = await connection.rows(sql`
      SELECT new_values FROM ${this.database.tables.logs}
      WHERE id IN (${join(ids.map(idLiteral))}) AND LENGTH(new_values) < 100000`);
    return rows.map(([json]) => Object.keys(parseValues(String(json)) ?? {}));
  }

  /** Tries it on no row: a catalogue of grants would miss owners, roles and wildcards. */
  async holds({ right, table }: WideRight): Promise<boolean> {
    const { database } = this;
    const [path, column] = [database.tables.path(table), FIXED_COLUMNS[table]!];
    const probe = right === 'DELETE' ? `DELETE FROM ${path}` : `UPDATE ${path} SET ${column} = ${column}`;
    try {
      await database.write((connection) => connection.run(raw(`${probe} WHERE 1 = 0`)));
      return true;
    } catch (error) {
      if (database.dialect.isReadOnly(error)) return false;
      throw error;
    }
  }
}
