import { rowLength, type EntryRow, type Link, type StoredEntry } from '../../entry/entry-row.js';
import type { Database } from '../database.js';
import type { Cell, Connection, InsertTarget, Waits } from '../dialect.js';
import { ENTRY_FIELDS, columnOf } from '../layout.js';
import { idLiteral, join, raw, sql, type Sql } from '../sql.js';
import { fillIn, hasStandIn, unlessLong, wholeSize } from './long-texts.js';
import { cutPage, mapPage, paged, type Page, type PageSize } from './paging.js';

/** The size of one INSERT, in characters: well inside MySQL's packet limit even as hex. */
export const INSERT_LENGTH = 1_000_000;

/** How often a page is read again because a prune or an erasure came between its two statements. */
const MOST_TRIES = 5;

/** Stores and reads whole entries. In conditions, `e` is the entry and `c` its link. */
export class EntryTable {
  /** The select list that `readLink` and `readRow` understand. */
  private readonly columns: Sql;
  /** The same, with stand-ins for long texts. */
  private readonly shortColumns: Sql;
  /** Entries with their links, if any. */
  readonly from: Sql;
  readonly target: InsertTarget;

  constructor(
    private readonly database: Database,
    waits: Waits = 'chained',
  ) {
    const { dialect, tables } = database;
    this.target = { tables, waits, hasRoutine: false };
    const list = (cell: (field: keyof EntryRow, column: string) => string): Sql => {
      const fields = ENTRY_FIELDS.map((field) =>
        field === 'createdAt' ? dialect.readTime('e.created_at') : cell(field, `e.${columnOf(field)}`),
      );
      return raw(`c.seq, c.entry_id, c.key_id, c.prev_hash, c.hash, e.id, ${fields.join(', ')}`);
    };
    this.columns = list((_, column) => column);
    this.shortColumns = list(unlessLong);
    this.from = sql`${tables.logs} e LEFT JOIN ${tables.chain} c ON c.entry_id = e.id`;
  }

  /** Finds out whether inserts can take the quicker way. */
  async prepare(): Promise<void> {
    const { database, target } = this;
    const { routine } = database.dialect;
    if (routine)
      target.hasRoutine = await database.read((connection) => routine.mayCall(connection, target.tables));
  }

  /** The connection must be in a transaction. Entries that are `unmarked` are the caller's to seal, and it gets their ids. */
  async insert(connection: Connection, rows: readonly EntryRow[], unmarked = false): Promise<string[]> {
    const { dialect } = this.database;
    const target: InsertTarget = unmarked ? { ...this.target, waits: 'none' } : this.target;
    const ids: string[] = [];
    for (let start = 0, end = 0; start < rows.length; start = end) {
      let length = rowLength(rows[end++]!);
      while (end < rows.length && (length += rowLength(rows[end]!)) <= INSERT_LENGTH) end++;
      ids.push(...((await dialect.insertEntries(connection, target, rows.slice(start, end))) ?? []));
    }
    for (const statement of target.indexing?.(rows) ?? []) await connection.run(statement);
    return ids;
  }

  /** For entries that are known to be few or small. `rest` is what follows the condition: ORDER BY and LIMIT. */
  async select(connection: Connection, where: Sql, rest: Sql): Promise<StoredEntry[]> {
    return (await this.wholeRows(connection, where, rest)).map(readEntry);
  }

  /** The first of the entries that match: by id, unless `order` says otherwise. */
  async page(
    connection: Connection,
    where: Sql,
    limit: number,
    order = raw('e.id'),
  ): Promise<Page<StoredEntry>> {
    const statement = (columns: Sql): Sql =>
      sql`SELECT ${columns} FROM ${this.from} WHERE ${where} ORDER BY ${order} LIMIT ${limit}`;
    return mapPage(await this.rowPage(connection, statement, { limit }), readEntry);
  }

  /** Every entry that matches, oldest first. No connection is held between pages. */
  pages(where: Sql, source: Pick<Database, 'read'> = this.database): AsyncGenerator<StoredEntry[]> {
    return paged<StoredEntry>((last, limit) => {
      const rest = last ? sql`(${where}) AND e.id > ${idLiteral(last.id)}` : where;
      return source.read((connection) => this.page(connection, rest, limit));
    });
  }

  /**
   * Runs a statement whose select list begins with `columns`, and gives as many of its rows as fit a
   * page. `rank` puts them in order if the statement does not.
   */
  async rowPage(
    connection: Connection,
    statement: (columns: Sql) => Sql,
    size: PageSize,
    rank?: (cells: Cell[]) => number,
  ): Promise<Page<Cell[]>> {
    for (let tries = 0; ; tries++) {
      // An id that SQLite's driver has rounded never finds its entry again, and must not stop verification.
      const isLastTry = tries === MOST_TRIES;
      const rows = await connection.rows(statement(isLastTry ? this.columns : this.shortColumns));
      if (rank) rows.sort((a, b) => rank(a) - rank(b));
      const page = cutPage(rows, wholeSize, size);
      const partial = page.items.filter(hasStandIn);
      if (!partial.length || isLastTry) return page;
      const ids = join(partial.map((cells) => idLiteral(idOf(cells))));
      const found = await this.wholeRows(connection, sql`e.id IN (${ids})`, raw(''));
      const whole = new Map(found.map((cells) => [idOf(cells), cells]));
      if (partial.every((cells) => fillIn(cells, whole.get(idOf(cells))))) return page;
    }
  }

  private wholeRows(connection: Connection, where: Sql, rest: Sql): Promise<Cell[][]> {
    return connection.rows(sql`SELECT ${this.columns} FROM ${this.from} WHERE ${where} ${rest}`);
  }
}

const idOf = (cells: Cell[]): string => String(cells[5]);

export function readEntry(cells: Cell[]): StoredEntry {
  return { id: idOf(cells), row: readRow(cells)!, link: readLink(cells) };
}

function isTrue(cell: Cell | undefined): boolean {
  return cell === 't' || cell === 1;
}

export function readLink(cells: Cell[]): Link | null {
  if (cells[0] === null) return null;
  return {
    sequence: Number(cells[0]),
    entryId: String(cells[1]),
    keyId: cells[2] as string | null,
    prevHash: cells[3] as string,
    hash: cells[4] as string,
  };
}

/** Written out in the order of `ENTRY_FIELDS`: a loop over them is several times slower. */
export function readRow(cells: Cell[]): EntryRow | null {
  if (cells[5] === null) return null;
  const text = cells as string[];
  let at = 6;
  return {
    version: Number(cells[at++]),
    chained: isTrue(cells[at++]),
    keyId: text[at++]!,
    kind: text[at++]!,
    event: text[at++]!,
    hook: text[at++]!,
    outcome: text[at++]!,
    severity: text[at++]!,
    entityType: text[at++]!,
    entityId: text[at++]!,
    formerEntityId: text[at++]!,
    description: text[at++]!,
    oldValues: text[at++]!,
    newValues: text[at++]!,
    personalValues: text[at++]!,
    userId: text[at++]!,
    userType: text[at++]!,
    impersonatorId: text[at++]!,
    tenantId: text[at++]!,
    ipAddress: text[at++]!,
    userAgent: text[at++]!,
    path: text[at++]!,
    requestId: text[at++]!,
    transactionId: text[at++]!,
    batchId: text[at++]!,
    context: text[at++]!,
    meta: text[at++]!,
    createdAt: text[at++]!,
    actorSalt: text[at++]!,
    personalSalt: text[at++]!,
    valuesSalt: text[at++]!,
    erased: text[at++]!,
    digest: text[at]!,
  };
}
