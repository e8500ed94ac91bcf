import { rowLength, type EntryRow } from '../../entry/entry-row.js';
import { ENTITY_ID_LENGTH } from '../../entry/text.js';
import type { Definitions } from '../ddl.js';
import type { Cell, Connection, Dialect } from '../dialect.js';
import type { TableDefinition, Tables } from '../layout.js';
import { idLiteral, join, raw, sql, type Sql } from '../sql.js';
import { combine, equalsAny } from './conditions.js';
import { INSERT_LENGTH } from './entry-table.js';
import { idList } from './prune-queries.js';

/** The tables of capture in the database. docs/reference/capture.md describes them. */
export const INBOX_TABLES: Definitions = Object.entries<TableDefinition>({
  inbox: {
    columns: {
      id: 'serial',
      source: 'name',
      fields: 'text',
      old_row: 'text',
      new_row: 'text',
      context: 'text',
      session: 'name',
      login: 'name',
      address: 'name',
      program: 'name',
      began_at: 'id',
      statement_at: 'id',
      changed_at: 'id',
      entry: 'text',
      gap: 'text',
      problem: 'text',
    },
  },
  twins: { columns: { entry_id: 'id!', session: 'name', after_id: 'id!' }, primaryKey: 'entry_id' },
  triggers: { columns: { source: 'name!', spec: 'text!', digest: 'hex!' }, primaryKey: 'source' },
});

/** Row images from a trigger, a finished `entry` that keeps its place among them, or the note of a `gap`. */
export interface InboxRow {
  id: string;
  source: string | null;
  fields: string | null;
  oldRow: string | null;
  newRow: string | null;
  context: string | null;
  session: string | null;
  login: string | null;
  address: string | null;
  program: string | null;
  /** In microseconds since 1970, as the next two. That of the statement where the database cannot tell. */
  beganAt: number;
  statementAt: number;
  changedAt: number;
  entry: string | null;
  gap: string | null;
}

export interface InboxPage {
  rows: InboxRow[];
  isLast: boolean;
}

/** An entry that an instance without triggers has made, for a change that a trigger has seen too. */
export interface Twin {
  entryId: string;
  session: string | null;
  /** The session's last row in the inbox when it stored the entry. */
  afterId: bigint;
  /** The `entityType`, `entityId` and event. */
  about: string;
}

export interface InboxBacklog {
  count: number;
  oldest: Date | null;
  setAside: number;
}

const PAGE_ROWS = 2000;
const PAGE_BYTES = 8_000_000;
/** Longer rows are fetched in a second step, as many as fit a page. */
const SMALL_BYTES = PAGE_BYTES / PAGE_ROWS;
const LARGE = ['old_row', 'new_row', 'context', 'entry'];
const SIZE = LARGE.map((column) => `COALESCE(octet_length(${column}), 0)`).join(' + ');
/** For how long the rows of a table that this process does not audit are left to another. */
const LEFT_MS = 600_000;

/** The SQL of the inbox. */
export class InboxTable {
  private readonly inbox: Sql;
  private readonly twins: Sql;

  constructor(
    private readonly dialect: Dialect,
    private readonly tables: Tables,
  ) {
    this.inbox = raw(tables.path('inbox'));
    this.twins = raw(tables.path('twins'));
  }

  /** The rows that it falls to a process with these tables to drain. Those of `anywhere` may be in any schema. */
  forSources(sources: readonly string[], anywhere: readonly string[]): Sql {
    const known = combine('OR', [
      ...(sources.length ? [sql`source IN (${join(sources)})`] : []),
      ...anywhere.map((name) => sql`RIGHT(source, ${raw(String([...name].length + 1))}) = ${`.${name}`}`),
    ]);
    return sql`(source IS NULL OR gap IS NOT NULL OR ${known} OR changed_at < (${this.dialect.now} - ${raw(String(LEFT_MS))}) * 1000)`;
  }

  /** The rows whose context starts with a tag, which is hex. */
  tagged(tag: string, after = '0'): Sql {
    return sql`id > ${idLiteral(after)} AND COALESCE(context, '') LIKE ${`${tag}%`}`;
  }

  async newest(connection: Connection, where = raw('1 = 1')): Promise<string | undefined> {
    const [row] = await connection.rows(
      sql`SELECT id FROM ${this.inbox} WHERE problem IS NULL AND ${where} ORDER BY id DESC LIMIT 1`,
    );
    return row?.[0]?.toString();
  }

  /** The oldest rows. It always starts from the first: ids commit out of order. */
  async page(connection: Connection, where: Sql, most = PAGE_ROWS): Promise<InboxPage> {
    const limit = Math.min(most, PAGE_ROWS);
    const small = LARGE.map((column) => `CASE WHEN ${SIZE} <= ${SMALL_BYTES} THEN ${column} END`).join(', ');
    // COALESCE hides the condition from the planner, which without statistics would sort the whole backlog for each page.
    const found = await connection.rows(sql`
      SELECT id, ${raw(SIZE)}, source, fields, session, login, address, program, began_at, statement_at, changed_at, gap, ${raw(small)}
      FROM ${this.inbox} ${this.dialect.forceIndex()} WHERE COALESCE(problem IS NULL AND ${where}, FALSE) ORDER BY id LIMIT ${limit}`);
    let bytes = 0;
    const end = found.findIndex(([, size]) => (bytes += Number(size)) > PAGE_BYTES);
    const page = new Map(
      found.slice(0, end < 0 ? undefined : end + 1).map((cells) => [String(cells[0]), cells]),
    );
    const large = [...page].flatMap(([id, [, size]]) => (Number(size) > SMALL_BYTES ? [id] : []));
    if (large.length) {
      const rest = await connection.rows(
        sql`SELECT id, ${raw(LARGE.join(', '))} FROM ${this.inbox} WHERE id IN (${idList(large)})`,
      );
      // Another process has drained some meanwhile.
      if (rest.length < large.length) return { rows: [], isLast: false };
      for (const [id, ...texts] of rest) page.get(String(id))!.splice(-LARGE.length, LARGE.length, ...texts);
    }
    return { rows: [...page.values()].map(readInboxRow), isLast: end < 0 && found.length < limit };
  }

  /** False if another transaction has taken some. This one must then be undone. */
  async remove(connection: Connection, ids: readonly string[]): Promise<boolean> {
    return (
      !ids.length || (await connection.run(this.dialect.deleteByKey(this.inbox, 'id', ids))) === ids.length
    );
  }

  async add(connection: Connection, rows: readonly EntryRow[], tag: string): Promise<void> {
    for (let start = 0, end = 0; start < rows.length; start = end) {
      for (let length = 0; end < rows.length && length < INSERT_LENGTH;) length += rowLength(rows[end++]!);
      const tuples = rows.slice(start, end).map((row) => sql`(${tag}, ${JSON.stringify(row)})`);
      await connection.run(sql`INSERT INTO ${this.inbox} (context, entry) VALUES ${join(tuples)}`);
    }
  }

  async setAside(connection: Connection, id: string, problem: string): Promise<boolean> {
    return (
      (await connection.run(
        sql`UPDATE ${this.inbox} SET problem = ${problem} WHERE id = ${idLiteral(id)} AND problem IS NULL`,
      )) > 0
    );
  }

  /** Gives the rows that were set aside another chance. */
  async retry(connection: Connection): Promise<void> {
    const rows = await connection.rows(
      sql`SELECT id FROM ${this.inbox} WHERE problem IS NOT NULL ORDER BY id LIMIT 10000`,
    );
    if (rows.length)
      await connection.run(
        sql`UPDATE ${this.inbox} SET problem = NULL WHERE id IN (${idList(rows.map(([id]) => id!))})`,
      );
  }

  async backlog(connection: Connection): Promise<InboxBacklog> {
    const [row] = await connection.rows(sql`
      SELECT COUNT(*), COUNT(problem), MIN(CASE WHEN problem IS NULL THEN changed_at END) FROM ${this.inbox}`);
    const [all, setAside, oldest] = row!.map(Number) as [number, number, number];
    return { count: all - setAside, setAside, oldest: oldest ? new Date(oldest / 1000) : null };
  }

  async twinsOf(connection: Connection, firstId: string, entityIds: readonly string[]): Promise<Twin[]> {
    const rows = await connection.rows(sql`
      SELECT t.entry_id, t.session, t.after_id, e.entity_type, e.entity_id, e.event
      FROM ${this.twins} t JOIN ${this.tables.logs} e ON e.id = t.entry_id
      WHERE t.after_id >= ${idLiteral(firstId)} AND ${equalsAny(raw('e.entity_id'), entityIds, ENTITY_ID_LENGTH)} ORDER BY t.entry_id`);
    return rows.map(([entryId, session, afterId, ...about]) => ({
      entryId: String(entryId),
      session: session as string | null,
      afterId: BigInt(afterId!),
      about: JSON.stringify(about),
    }));
  }

  /** Some of the twins whose rows have all left the inbox. */
  async spentTwins(connection: Connection): Promise<string[]> {
    const rows = await connection.rows(sql`
      SELECT entry_id FROM ${this.twins}
      WHERE after_id < COALESCE((SELECT MIN(id) FROM ${this.inbox} WHERE problem IS NULL), after_id + 1) LIMIT 10000`);
    return rows.map(([id]) => String(id));
  }

  async removeTwins(connection: Connection, entryIds: readonly string[]): Promise<void> {
    if (entryIds.length) await connection.run(this.dialect.deleteByKey(this.twins, 'entry_id', entryIds));
  }

  /** What the application's user must be allowed, each with a statement that tries it and does nothing. */
  rights(): { grant: string; probe: Sql }[] {
    const { inbox, twins, tables } = this;
    const on = (right: string, name: string): string => `${right} ON ${tables.path(name)}`;
    return [
      {
        grant: on('SELECT', 'triggers'),
        probe: raw(`SELECT source FROM ${tables.path('triggers')} WHERE 1 = 0`),
      },
      { grant: on('SELECT, DELETE', 'inbox'), probe: sql`DELETE FROM ${inbox} WHERE id IS NULL` },
      {
        grant: on('INSERT (context, entry)', 'inbox'),
        probe: sql`INSERT INTO ${inbox} (context, entry) SELECT '', '' FROM ${tables.head} WHERE 1 = 0`,
      },
      { grant: on('UPDATE (problem)', 'inbox'), probe: sql`UPDATE ${inbox} SET problem = NULL WHERE 1 = 0` },
      { grant: on('SELECT, DELETE', 'twins'), probe: sql`DELETE FROM ${twins} WHERE entry_id IS NULL` },
    ];
  }
}

function readInboxRow(cells: Cell[]): InboxRow {
  const [, , source, fields, session, login, address, program, , , , gap, oldRow, newRow, context, entry] =
    cells as string[];
  return {
    id: String(cells[0]),
    source: source!,
    fields: fields!,
    oldRow: oldRow!,
    newRow: newRow!,
    context: context!,
    session: session!,
    login: login!,
    address: address!,
    program: program!,
    beganAt: Number(cells[8]),
    statementAt: Number(cells[9]),
    changedAt: Number(cells[10]),
    entry: entry!,
    gap: gap!,
  };
}
