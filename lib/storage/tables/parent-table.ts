import { randomHex } from '../../entry/digest.js';
import type { NewRow } from '../../entry/entry-row.js';
import { addTo } from '../../entry/grouping.js';
import type { ParentMark } from '../../entry/parent-mark.js';
import { ENTITY_ID_LENGTH } from '../../entry/text.js';
import type { Database } from '../database.js';
import type { Definitions } from '../ddl.js';
import type { Connection, Dialect } from '../dialect.js';
import type { Tables } from '../layout.js';
import { idLiteral, join, raw, sql, type Sql } from '../sql.js';
import { combine, equalsAny } from './conditions.js';

/** One row of the index. Without a digest it says where a child is whose entries do not. */
export interface ParentRow extends ParentMark {
  digest: string | null;
}

export const PARENT_DEFINITIONS: Definitions = [
  [
    'parents',
    {
      columns: {
        // Not a counter, which on MySQL would change the application's LAST_INSERT_ID().
        id: 'name!',
        parent_type: 'name!',
        parent_id: 'key',
        child_type: 'name!',
        child_id: 'key!',
        relation: 'name!',
        side: 'name!',
        digest: 'name',
      },
      primaryKey: 'id',
      indexes: { parent: { columns: ['parent_id', 'parent_type'] }, child: { columns: ['child_id'] } },
    },
  ],
];

const COLUMNS = raw('parent_type, parent_id, child_type, child_id, relation, side, digest, id');
/** The parent type of the rows that say that a relation's older entries have been indexed. */
const INDEXED = '$indexed';
const BATCH = 500;

export function* inParts<T>(items: readonly T[], size = BATCH): Generator<T[]> {
  for (let at = 0; at < items.length; at += size) yield items.slice(at, at + size);
}

export function createParentTable(connection: Connection, dialect: Dialect, tables: Tables): Promise<void> {
  return dialect.whileMigrating(connection, async () => {
    for (const statement of dialect.createTables(tables, PARENT_DEFINITIONS))
      await connection.run(raw(statement));
  });
}

/** The index from records to the entries of their children. Writers only add to it. */
export class ParentTable {
  private readonly table: Sql;

  constructor(private readonly database: Database) {
    this.table = raw(database.tables.path('parents'));
  }

  exists(connection: Connection): Promise<boolean> {
    return this.database.dialect.hasTable(connection, this.database.tables, 'parents');
  }

  async add(connection: Connection, rows: readonly ParentRow[]): Promise<void> {
    for (const statement of this.inserts(rows)) await connection.run(statement);
  }

  indexing(entries: readonly NewRow[]): Sql[] {
    const rows = entries.flatMap(({ parents = [], digest }) => parents.map((mark) => ({ ...mark, digest })));
    return rows.length ? this.inserts(rows) : [];
  }

  private inserts(rows: readonly ParentRow[]): Sql[] {
    // The time comes first, so that new rows go to the end of the primary key.
    const stem = Date.now().toString(16) + randomHex().slice(0, 16);
    let count = 0;
    return [...inParts(rows)].map((part) => {
      const tuples = part.map(
        ({ parentType, parentId, childType, childId, relation, side, digest }) =>
          sql`(${join([parentType, parentId, childType, childId, relation, side, digest, stem + count++])})`,
      );
      return sql`INSERT INTO ${this.table} (${COLUMNS}) VALUES ${join(tuples)}`;
    });
  }

  under(connection: Connection, types: readonly string[], ids: readonly string[]): Promise<ParentRow[]> {
    return this.select(connection, 'parent_id', ids, equalsAny(raw('parent_type'), types));
  }

  /** The rows of the children of any type that have one of these keys. */
  of(connection: Connection, ids: readonly string[]): Promise<(ParentRow & { id: string })[]> {
    return this.select(connection, 'child_id', ids, sql`parent_type <> ${INDEXED}`);
  }

  async isIndexed(connection: Connection, childType: string, relation: string): Promise<boolean> {
    const rows = await this.under(connection, [INDEXED], [INDEXED]);
    return rows.some((row) => row.childType === childType && row.relation === relation);
  }

  markIndexed(connection: Connection, childType: string, relation: string): Promise<void> {
    const place = { parentType: INDEXED, parentId: INDEXED, childId: INDEXED };
    return this.add(connection, [{ ...place, childType, relation, side: 'both', digest: null }]);
  }

  /** Before entries are deleted. Of a child that loses its last rows, one stays to say where it is. */
  async forget(connection: Connection, entryIds: readonly string[]): Promise<void> {
    for (const part of inParts(entryIds)) {
      const entries = await connection.rows(sql`
        SELECT e.digest, e.id, e.entity_id, e.former_entity_id FROM ${this.database.tables.logs} e WHERE ${amongIds(part)}`);
      const going = new Map<unknown, number>(entries.map(([digest, id]) => [digest, Number(id)]));
      const keys = entries.flatMap((cells) => cells.slice(2).filter((key) => key !== null)).map(String);
      const ties = new Map<string, (ParentRow & { id: string })[]>();
      for (const row of await this.of(connection, keys)) addTo(ties, tieOf(row), row);
      const removed: string[] = [];
      const standIns: ParentRow[] = [];
      for (const rows of ties.values()) {
        const lost = rows.filter(({ digest }) => going.has(digest));
        if (!lost.length) continue;
        const older = rows.filter(({ digest }) => digest === null);
        removed.push(...[...lost, ...older].map(({ id }) => id));
        if (lost.length + older.length < rows.length) continue;
        const newest = lost.reduce((most, { digest }) => Math.max(most, going.get(digest)!), 0);
        const last = lost.find(
          (row) => going.get(row.digest) === newest && (row.side === 'new' || row.side === 'both'),
        );
        if (last && last.parentId !== null) standIns.push({ ...last, side: 'both', digest: null });
      }
      for (const ids of inParts(removed))
        await connection.run(sql`DELETE FROM ${this.table} WHERE id IN (${join(ids)})`);
      await this.add(connection, standIns);
    }
  }

  private async select(
    connection: Connection,
    column: string,
    ids: readonly string[],
    also: Sql,
  ): Promise<(ParentRow & { id: string })[]> {
    const found: (ParentRow & { id: string })[] = [];
    for (const part of inParts([...new Set(ids)])) {
      const where = combine('AND', [equalsAny(raw(column), part, ENTITY_ID_LENGTH), also]);
      for (const cells of await connection.rows(sql`SELECT ${COLUMNS} FROM ${this.table} WHERE ${where}`)) {
        const [parentType, parentId, childType, childId, relation, side, digest, id] = cells as string[];
        found.push({
          parentType,
          parentId,
          childType,
          childId,
          relation,
          side,
          digest,
          id,
        } as (typeof found)[number]);
      }
    }
    return found;
  }
}

/** Equal for the rows of one relation of one child. */
export function tieOf({ childType, childId, relation }: ParentMark): string {
  return JSON.stringify([childType, childId, relation]);
}

export function amongIds(ids: readonly string[]): Sql {
  return ids.length ? sql`e.id IN (${join(ids.map(idLiteral))})` : raw('1 = 0');
}
