import type { EventEmitter } from 'node:events';
import type { Cell, Connection } from '../../dialect.js';
import { raw, type Sql, type SqlValue } from '../../sql.js';

export interface MysqlHandle {
  config: { charsetNumber: number; typeCast: unknown };
  stream: { destroy(): void };
  query(options: object, done?: (error: Error | null, result: unknown) => void): EventEmitter;
}

interface OkPacket {
  affectedRows: number;
  serverStatus: number;
}

/** Overrides whatever the application has set for its own queries. */
const PLAIN_RESULTS = {
  rowsAsArray: true,
  nestTables: false,
  namedPlaceholders: false,
  supportBigNumbers: true,
  bigNumberStrings: true,
  dateStrings: true,
};

/** Only another function overrides a `typeCast` function, and any function slows parsing down. */
const UNCAST_RESULTS = { ...PLAIN_RESULTS, typeCast: (_field: unknown, next: () => unknown) => next() };

const STATUS_IN_TRANSACTION = 1;
const STATUS_AUTOCOMMIT = 2;

function isUtf8mb4(collation: number): boolean {
  return collation === 45 || collation === 46 || (collation >= 224 && collation <= 247) || collation >= 255;
}

export function hexLiteral(text: string): string {
  return `_utf8mb4 X'${Buffer.from(text).toString('hex')}'`;
}

/**
 * mysql2 has no parameters in the text protocol; it pastes escaped values in. Doing that here keeps
 * a string the same under any connection character set and under NO_BACKSLASH_ESCAPES.
 */
function inline(value: SqlValue): string {
  if (typeof value !== 'string') return String(value);
  return /[^ -[\]-~]/.test(value) ? hexLiteral(value) : `'${value.replaceAll("'", "''")}'`;
}

export class MysqlConnection implements Connection {
  private readonly results: object;

  constructor(private readonly handle: MysqlHandle) {
    this.results = handle.config.typeCast === true ? PLAIN_RESULTS : UNCAST_RESULTS;
  }

  rows(statement: Sql): Promise<Cell[][]> {
    return this.inUnicode(() => this.send<Cell[][]>(statement));
  }

  async run(statement: Sql): Promise<number> {
    return (await this.send<OkPacket>(statement)).affectedRows;
  }

  each(text: string, values: unknown[], onRow: (row: Cell[]) => void): Promise<void> {
    const stream = (): Promise<void> =>
      new Promise((resolve, reject) => {
        let failure: Error | undefined;
        // Without a callback, mysql2 reports a lost connection on the connection alone.
        const connection = this.handle as unknown as EventEmitter;
        connection.once('error', reject);
        this.handle
          .query({ sql: text, values, ...this.results })
          .on('result', (row: Cell[]) => {
            try {
              if (!failure) onRow(row);
            } catch (error) {
              failure = error as Error;
            }
          })
          .on('error', reject)
          .on('end', () => {
            connection.off('error', reject);
            if (failure) reject(failure);
            else resolve();
          });
      });
    return this.inUnicode(stream);
  }

  async inTransaction(): Promise<boolean> {
    const { serverStatus } = await this.send<OkPacket>(raw('DO 0'));
    return (serverStatus & STATUS_IN_TRANSACTION) !== 0 || (serverStatus & STATUS_AUTOCOMMIT) === 0;
  }

  isUsable(): Promise<boolean> {
    return this.inTransaction().catch(() => false);
  }

  abort(): void {
    this.handle.stream.destroy();
  }

  /** On a connection with a smaller character set, the server would send question marks. */
  private async inUnicode<T>(read: () => Promise<T>): Promise<T> {
    if (isUtf8mb4(this.handle.config.charsetNumber)) return read();
    await this.send(raw('SET @audit_results = @@character_set_results, character_set_results = utf8mb4'));
    try {
      return await read();
    } finally {
      await this.send(raw('SET character_set_results = @audit_results'));
    }
  }

  private send<T>(statement: Sql): Promise<T> {
    return new Promise((resolve, reject) => {
      this.handle.query({ sql: statement.render(inline), ...this.results }, (error, result) =>
        error ? reject(error) : resolve(result as T),
      );
    });
  }
}
