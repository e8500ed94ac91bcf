import type { ErasablePart } from '../../entry/audit-entry.js';
import { PART_FIELDS } from '../../entry/digest.js';
import { parseValues } from '../../entry/entry-row.js';
import { addTo } from '../../entry/grouping.js';
import type { Database } from '../database.js';
import type { Connection } from '../dialect.js';
import { columnOf } from '../layout.js';
import { idLiteral, join, raw, sql, type Sql } from '../sql.js';
import { combine, ofTypes } from './conditions.js';
import { idList } from './prune-queries.js';

/** What erasure does to one entry, besides clearing its context. */
export interface Blanking {
  id: string;
  parts: ErasablePart[];
  /** The new text of the `erased` column. */
  erased: string | null;
}

/** An entry by which a record took a key or left it. */
export interface KeyMove {
  id: string;
  /** Null for a creation. */
  from: string | null;
  /** Null for a deletion. */
  to: string | null;
  /** `restore()` made it. */
  isRestore: boolean;
}

/** The SQL of erasure. Keys and user ids are given as they are stored. */
export class EraseQueries {
  /** `bounds` keep the entries of a record, and those of an actor, to a tenant. */
  constructor(
    private readonly database: Database,
    private readonly bounds: { record?: readonly Sql[] | undefined; actor?: readonly Sql[] | undefined } = {},
  ) {}

  /** A condition for `EntryTable`: the entries under any of the keys, or made by or through the user. */
  about(types: readonly string[], keys: readonly string[], userId: string | null): Sql {
    const { record = [], actor = [] } = this.bounds;
    const ways = [
      ...(keys.length
        ? [combine('AND', [sql`${ofTypes(types)} AND e.entity_id IN (${join(keys)})`, ...record])]
        : []),
      ...(userId === null
        ? []
        : [combine('AND', [sql`e.user_id = ${userId} OR e.impersonator_id = ${userId}`, ...actor])]),
    ];
    return sql`(${join(ways, ') OR (')})`;
  }

  /** Oldest first. */
  async moves(connection: Connection, types: readonly string[], key: string): Promise<KeyMove[]> {
    const select = sql`SELECT e.id, e.former_entity_id, e.entity_id, e.event, e.meta FROM ${this.database.tables.logs} e WHERE ${combine('AND', [ofTypes(types), ...(this.bounds.record ?? [])])}`;
    const rows = await connection.rows(sql`
      ${select} AND e.entity_id = ${key}
        AND (e.former_entity_id IS NOT NULL OR (e.kind = 'change' AND e.event IN ('created', 'deleted')))
      UNION ${select} AND e.former_entity_id = ${key} ORDER BY 1`);
    return rows.map(([id, from, to, event, meta]) => ({
      id: String(id),
      from: from as string | null,
      to: from === null && event === 'deleted' ? null : (to as string),
      isRestore: parseValues(meta as string | null)?.restoredTo !== undefined,
    }));
  }

  async blank(connection: Connection, blankings: readonly Blanking[]): Promise<void> {
    const { dialect, tables } = this.database;
    const groups = new Map<string, Blanking[]>();
    for (const blanking of blankings) addTo(groups, blanking.parts.join(), blanking);
    for (const group of groups.values()) {
      const { parts } = group[0]!;
      const fields = parts.flatMap((part) => PART_FIELDS[part]);
      const changes = [...fields, 'context' as const].map((field) => raw(`${columnOf(field)} = NULL`));
      const kept = group.map(({ id, erased }) => sql`WHEN ${idLiteral(id)} THEN ${erased}`);
      if (parts.length) changes.push(sql`erased = CASE id ${join(kept, ' ')} END`);
      await connection.run(sql`
        UPDATE ${tables.logs} ${dialect.forceIndex()}
        SET ${join(changes)} WHERE id IN (${idList(group.map(({ id }) => id))})`);
    }
  }

  /** Fails as a real erasure would if this user may not erase. */
  async tryBlanking(connection: Connection): Promise<void> {
    await connection.run(sql`UPDATE ${this.database.tables.logs} SET erased = NULL WHERE 1 = 0`);
  }
}
