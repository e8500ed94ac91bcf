import { sha256 } from '../../../entry/sha256.js';
import type { Cell, Connection } from '../../dialect.js';
import type { Sql } from '../../sql.js';

interface Statement {
  reader: boolean;
  source: string;
  raw(): Statement;
  safeIntegers(on: boolean): Statement;
  all(values: unknown[]): unknown[][];
  iterate(...values: unknown[]): Iterable<unknown[]>;
  run(values: unknown[]): { changes: number };
}

export interface SqliteHandle {
  inTransaction: boolean;
  prepare(text: string): Statement;
}

const CACHED_STATEMENTS = 200;
const LONGEST_CACHED = 4000;

function cell(value: unknown): Cell {
  if (typeof value === 'bigint') return value.toString();
  // The form in which the other databases are asked for binary values.
  if (ArrayBuffer.isView(value)) return `${value.byteLength}:${sha256(value as Uint8Array)}`;
  return value as Cell;
}

/** The driver is synchronous; this turns what it throws into a rejection. */
function promised<T>(fn: () => T): Promise<T> {
  return new Promise((resolve) => resolve(fn()));
}

export class SqliteConnection implements Connection {
  private readonly statements = new Map<string, Statement>();

  constructor(private readonly handle: SqliteHandle) {}

  rows(statement: Sql): Promise<Cell[][]> {
    return promised(() => {
      const [prepared, values] = this.compile(statement);
      return prepared.safeIntegers(false).all(values) as Cell[][];
    });
  }

  run(statement: Sql): Promise<number> {
    return promised(() => {
      const [prepared, values] = this.compile(statement);
      const run = (): number => prepared.run(values).changes;
      return /^\s*INSERT/.test(prepared.source) ? this.keepingLastRowid(run) : run();
    });
  }

  each(text: string, values: unknown[], onRow: (row: Cell[]) => void): Promise<void> {
    return promised(() => {
      // As TypeORM's query runner does.
      const bound = values.map((value) => (typeof value === 'boolean' ? Number(value) : value));
      for (const row of this.prepare(text)
        .safeIntegers(true)
        .iterate(...bound))
        onRow(row.map(cell));
    });
  }

  inTransaction(): Promise<boolean> {
    return Promise.resolve(this.handle.inTransaction);
  }

  isUsable(): Promise<boolean> {
    return this.inTransaction();
  }

  abort(): void {
    // There is no socket, and no statement is ever under way between two turns.
  }

  /** The application, and TypeORM for it, may still ask for the rowid of its own last insert. */
  private keepingLastRowid(insert: () => number): number {
    const [last] = this.prepare('SELECT last_insert_rowid()').safeIntegers(true).all([]);
    const changes = insert();
    this.prepare('CREATE TEMP TABLE IF NOT EXISTS audit_last_rowid (one UNIQUE)').run([]);
    this.prepare('REPLACE INTO temp.audit_last_rowid (rowid, one) VALUES (?, 1)').run(last!);
    return changes;
  }

  private compile(statement: Sql): [Statement, unknown[]] {
    const values: unknown[] = [];
    const text = statement.render((value) => {
      // The driver binds every number as a float, and no boolean at all.
      values.push(typeof value === 'boolean' || Number.isSafeInteger(value) ? BigInt(value!) : value);
      return '?';
    });
    return [this.prepare(text), values];
  }

  private prepare(text: string): Statement {
    let statement = this.statements.get(text);
    if (statement) return statement;
    statement = this.handle.prepare(text);
    if (statement.reader) statement.raw();
    if (this.statements.size >= CACHED_STATEMENTS) this.statements.clear();
    if (text.length <= LONGEST_CACHED) this.statements.set(text, statement);
    return statement;
  }
}
