import { rowLength, type EntryRow, type Link, type StoredEntry } from '../../entry/entry-row.js';
import type { Database } from '../database.js';
import type { Cell, Connection, InsertTarget, Waits } from '../dialect.js';
import { ENTRY_FIELDS, columnOf } from '../layout.js';
import { idLiteral, raw, sql, type Sql } from '../sql.js';

/** The size of one INSERT, in characters: well inside MySQL's packet limit even as hex. */
export const INSERT_LENGTH = 1_000_000;

/** Stores and reads whole entries. In conditions, `e` is the entry and `c` its link. */
export class EntryTable {
  /** The select list that `readLink` and `readRow` understand. */
  readonly columns: Sql;
  /** Entries with their links, if any. */
  readonly from: Sql;
  readonly target: InsertTarget;

  constructor(
    private readonly database: Database,
    waits: Waits = 'chained',
  ) {
    const { dialect, tables } = database;
    this.target = { tables, waits, hasRoutine: false };
    const fields = ENTRY_FIELDS.map((field) =>
      field === 'createdAt' ? dialect.readTime('e.created_at') : `e.${columnOf(field)}`,
    );
    this.columns = raw(`c.seq, c.entry_id, c.key_id, c.prev_hash, c.hash, e.id, ${fields.join(', ')}`);
    this.from = sql`${tables.logs} e LEFT JOIN ${tables.chain} c ON c.entry_id = e.id`;
  }

  /** Finds out whether inserts can take the quicker way. */
  async prepare(): Promise<void> {
    const { database, target } = this;
    const { routine } = database.dialect;
    if (routine)
      target.hasRoutine = await database.read((connection) => routine.mayCall(connection, target.tables));
  }

  /** The connection must be in a transaction. */
  async insert(connection: Connection, rows: readonly EntryRow[]): Promise<void> {
    const { dialect } = this.database;
    for (let start = 0, end = 0; start < rows.length; start = end) {
      let length = rowLength(rows[end++]!);
      while (end < rows.length && (length += rowLength(rows[end]!)) <= INSERT_LENGTH) end++;
      await dialect.insertEntries(connection, this.target, rows.slice(start, end));
    }
  }

  /** `rest` is what follows the condition: ORDER BY and LIMIT. */
  async select(connection: Connection, where: Sql, rest: Sql): Promise<StoredEntry[]> {
    const rows = await connection.rows(sql`SELECT ${this.columns} FROM ${this.from} WHERE ${where} ${rest}`);
    return rows.map((cells) => ({ id: String(cells[5]), row: readRow(cells)!, link: readLink(cells) }));
  }

  /** Every entry that matches, oldest first. No connection is held between pages. */
  async *pages(where: Sql): AsyncGenerator<StoredEntry[]> {
    let after = raw('');
    for (let limit = nextPageSize([]); ;) {
      const page = await this.database.read((connection) =>
        this.select(connection, sql`(${where}) ${after}`, sql`ORDER BY e.id LIMIT ${limit}`),
      );
      if (page.length) yield page;
      if (page.length < limit) return;
      after = sql`AND e.id > ${idLiteral(page.at(-1)!.id)}`;
      limit = nextPageSize(page.map(({ row }) => row));
    }
  }
}

const PAGE_ROWS = 1000;
const PAGE_LENGTH = 8_000_000;

/** How many rows to ask for next, so that a page stays small in memory even if the entries are large. */
export function nextPageSize(rows: readonly (EntryRow | null)[]): number {
  if (!rows.length) return 50;
  const length = rows.reduce((sum, row) => sum + (row ? rowLength(row) : 1), 0);
  return Math.max(2, Math.min(PAGE_ROWS, Math.floor((PAGE_LENGTH * rows.length) / length)));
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
