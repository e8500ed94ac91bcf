import type { EventEmitter } from 'node:events';
import { errorCode, type Cell, type Connection } from '../../dialect.js';
import { raw, type Sql } from '../../sql.js';

export interface PgResult<Row> {
  rows: Row[];
  rowCount: number | null;
}

interface PgQuery {
  text: string;
  values: unknown[];
  rowMode?: 'array';
  types?: object;
}

export interface PgClient {
  query(query: PgQuery | EventEmitter | string): Promise<PgResult<Cell[]>>;
  end(): Promise<void>;
}

/** PostgreSQL refuses every statement with this code once one has failed in the transaction. */
export const ABORTED = '25P02';

const unparsed = (value: string): string => value;
const AS_TEXT = { rowMode: 'array', types: { getTypeParser: () => unparsed } } as const;

/** Runs a query without collecting its rows. */
export function streamRows<Row>(
  client: PgClient,
  config: PgQuery,
  onRow: (row: Row) => void,
): Promise<PgResult<Row>> {
  const { Query } = client.constructor as unknown as {
    Query: new (config: PgQuery, done: (error: Error | null, result: PgResult<Row>) => void) => EventEmitter;
  };
  return new Promise((resolve, reject) => {
    let failure: Error | undefined;
    // With `query_timeout`, pg tells only a callback of an error, and emits no event.
    const query = new Query(config, (error, result) => {
      const reason = error ?? failure;
      if (reason) reject(reason);
      else resolve(result);
    });
    query.on('row', (row: Row, collected: PgResult<Row>) => {
      collected.rows.pop();
      // An exception here would end up in the socket's event handler.
      try {
        if (!failure) onRow(row);
      } catch (error) {
        failure = error as Error;
      }
    });
    void client.query(query);
  });
}

/** Sends a script and the COMMIT in one round trip. Either way the transaction is over afterwards. */
export async function commitWith(
  handle: unknown,
  { script, commit }: { script: string; commit: string },
  onScriptFailure: (error: unknown) => void,
): Promise<unknown> {
  const client = handle as PgClient;
  try {
    return ((await client.query(`${script}; ${commit}`)) as unknown as unknown[]).at(-1);
  } catch (error) {
    // A statement of the application had failed. PostgreSQL answers its COMMIT with a silent rollback.
    if (errorCode(error) === ABORTED) return client.query(commit);
    // If it was the COMMIT that failed, the transaction is over. If not, it is open and refuses this.
    if ((await client.query('SELECT 1').catch(errorCode)) === ABORTED) {
      await client.query('ROLLBACK').catch(() => undefined);
      onScriptFailure(error);
    }
    throw error;
  }
}

export class PostgresConnection implements Connection {
  constructor(private readonly client: PgClient) {}

  async rows(statement: Sql): Promise<Cell[][]> {
    return (await this.send(statement)).rows;
  }

  async run(statement: Sql): Promise<number> {
    return (await this.send(statement)).rowCount ?? 0;
  }

  async each(text: string, values: unknown[], onRow: (row: Cell[]) => void): Promise<void> {
    await streamRows(this.client, { text, values, ...AS_TEXT }, onRow);
  }

  inTransaction(): Promise<boolean> {
    return this.askIfOpen().catch((error: unknown) => {
      if (errorCode(error) === ABORTED) return true;
      throw error;
    });
  }

  isUsable(): Promise<boolean> {
    return this.askIfOpen().catch(() => false);
  }

  abort(): void {
    // pg destroys the socket if a query is under way.
    void this.client.end();
  }

  private async askIfOpen(): Promise<boolean> {
    // The two are equal only in the first statement of a transaction.
    const [row] = await this.rows(raw('SELECT now() <> statement_timestamp()'));
    return row![0] === 't';
  }

  private send(statement: Sql): Promise<PgResult<Cell[]>> {
    const values: unknown[] = [];
    const text = statement.render((value) => `$${values.push(value)}`);
    return this.client.query({ text, values, ...AS_TEXT });
  }
}
