import { randomHex } from '../../entry/digest.js';
import { FORMAT_VERSION, rowLength, type EntryRow } from '../../entry/entry-row.js';
import type { Database } from '../database.js';
import { errorCode, type Connection } from '../dialect.js';
import { ENTRY_FIELDS } from '../layout.js';
import { join, sql } from '../sql.js';
import { DatabaseTimeoutError, timeLimited } from '../time-limit.js';
import type { EntryTable } from './entry-table.js';

/** An entry that the database will not take, though it takes others. */
export interface Refusal {
  row: EntryRow;
  error: unknown;
}

const ATTEMPT_MS = 10_000;
/** Large entries get more time: enough for 1 MB a second. */
const LENGTH_PER_MS = 1000;
/** A connection that comes and goes must not make a good entry look bad. */
const REFUSALS_TO_BE_SURE = 3;
/** No room, or a lock that was not granted: a small probe may pass, and yet no entry is to blame. */
const PASSING = /^(53...|55P03|40...|SQLITE_(FULL|BUSY|IOERR).*|ER_(RECORD_FILE_FULL|DISK_FULL.*|LOCK_.*))$/;
const PROBED = new Error('The probe is rolled back.');

/** Stores entries so that any retry is safe: each is looked for first, by its digest, which is unique. */
export class OnceInserter {
  constructor(
    private readonly parts: { database: Database; entries: EntryTable },
    private readonly signal: AbortSignal,
  ) {}

  /**
   * Stores what it can, and returns what the database refuses. Throws if it takes nothing at present.
   * Every attempt at a batch, in any process, must give the same `batchKey`: a digest from it.
   */
  async store(rows: readonly EntryRow[], batchKey: string): Promise<Refusal[]> {
    for (let attempt = 1; rows.length; attempt++) {
      const refused = await this.insert(rows, batchKey);
      if (!refused) break;
      await this.probe(rows[0]!.createdAt);
      if (rows.length > 1) {
        const half = rows.length >> 1;
        const first = await this.store(rows.slice(0, half), batchKey);
        return [...first, ...(await this.store(rows.slice(half), batchKey))];
      }
      if (attempt === REFUSALS_TO_BE_SURE) return [{ row: rows[0]!, error: refused.error }];
    }
    return [];
  }

  /** Returns the error if the INSERT itself failed, and throws any other. */
  private async insert(rows: readonly EntryRow[], batchKey: string): Promise<{ error: unknown } | undefined> {
    const { database, entries } = this.parts;
    const length = rows.reduce((sum, row) => sum + rowLength(row), 0);
    let inserting = false;
    try {
      await timeLimited(database, ATTEMPT_MS + Math.floor(length / LENGTH_PER_MS), this.signal).write(
        (connection) =>
          // This waits out any other attempt: that of another process, or one whose COMMIT is still on its way.
          database.dialect.alone(connection, batchKey, async () => {
            const absent = await this.absent(connection, rows);
            inserting = true;
            await entries.insert(connection, absent);
            inserting = false;
          }),
      );
      return undefined;
    } catch (error) {
      if (!inserting || error instanceof DatabaseTimeoutError || PASSING.test(errorCode(error))) throw error;
      return { error };
    }
  }

  /**
   * Throws unless the database would take a harmless entry. Error codes cannot tell a bad entry from
   * a bad moment: MySQL answers an oversized one by hanging up, and a trigger may refuse one or all.
   */
  private async probe(createdAt: string): Promise<void> {
    const { database, entries } = this.parts;
    await timeLimited(database, ATTEMPT_MS, this.signal)
      .write(async (connection) => {
        await entries.insert(connection, [harmlessRow(createdAt)]);
        throw PROBED;
      })
      .catch((error: unknown) => {
        if (error !== PROBED) throw error;
      });
  }

  private async absent(connection: Connection, rows: readonly EntryRow[]): Promise<EntryRow[]> {
    const { dialect, tables } = this.parts.database;
    const times = new Set(rows.map(({ createdAt }) => dialect.time(createdAt)));
    const found = await connection.rows(sql`
      SELECT digest FROM ${tables.logs}
      WHERE created_at IN (${join([...times])}) AND digest IN (${join(rows.map(({ digest }) => digest))})`);
    const seen = new Set(found.map(([digest]) => digest));
    return rows.filter(({ digest }) => !seen.has(digest) && seen.add(digest));
  }
}

function harmlessRow(createdAt: string): EntryRow {
  const blank = Object.fromEntries(ENTRY_FIELDS.map((field) => [field, null])) as Record<
    keyof EntryRow,
    null
  >;
  const facts = { kind: 'event', event: 'probe', outcome: 'success', severity: 'debug' };
  return { ...blank, ...facts, version: FORMAT_VERSION, chained: false, createdAt, digest: randomHex() };
}
