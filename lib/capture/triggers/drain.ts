import { outsideScope } from '../../context/scope.js';
import type { EntryRow } from '../../entry/entry-row.js';
import { AuditError, messageOf } from '../../entry/errors.js';
import type { Keyring } from '../../entry/keyring.js';
import { fitText } from '../../entry/text.js';
import { DatabaseBusyError } from '../../storage/database.js';
import { errorCode, type Connection } from '../../storage/dialect.js';
import type { Sql } from '../../storage/sql.js';
import type { ChainTable } from '../../storage/tables/chain-table.js';
import type { EntryTable } from '../../storage/tables/entry-table.js';
import type { InboxPage, InboxRow, InboxTable } from '../../storage/tables/inbox-table.js';
import { timeLimited, type LimitedDatabase } from '../../storage/time-limit.js';
import { argsOf } from '../change-recorder.js';
import type { GapLog } from './gaps.js';
import { InboxReader, type Gap, type ReaderParts, type Reading } from './inbox-reader.js';

// History is read in the order of entry ids, so everything passes through the inbox: events, and changes
// that the user's code has shaped, wait there as finished entries. A drain always starts at the oldest row,
// and deletes what it has read in the transaction that stores and seals the entries. If the count differs,
// another drain was first. A write to a table whose triggers are not known to be in place is captured in the
// application, and its token tells the drain to pass over it. An instance that knows nothing of the triggers
// cannot say so. A trigger on `audit_logs` notes its entries in `audit_twins`, and the drain drops the rows
// that those stand for.

export interface DrainParts extends ReaderParts {
  entries: EntryTable;
  chain: ChainTable;
  keyring: Keyring;
  inbox: InboxTable;
  gaps: GapLog;
  onGaps(gaps: readonly Gap[]): void;
}

/** Lets a drain seal its entries in the same transaction, which spares each a waiting mark. */
interface Sealing {
  sealer?: {
    lockIfIdle(connection: Connection): Promise<{ append(...rows: EntryRow[]): Promise<void> } | undefined>;
    announce(): void;
  };
  signal?: AbortSignal | undefined;
}

const ROUND_LIMIT_MS = 60_000;
/** The codes with which the databases refuse a value, as opposed to a moment. */
const BAD_DATA = /^(2[23]...|54...|SQLITE_(CONSTRAINT|TOOBIG|MISMATCH).*)$/;
const TAKEN = new Error('Another process has drained these rows.');

/** A page's gaps are stored after its entries, so a page ends where a change follows the note of one. */
function upToGap(page: InboxPage): InboxPage {
  const { rows } = page;
  const at = rows.findIndex(
    ({ gap }, n) => gap !== null && gap !== 'unreadable' && rows[n + 1]?.gap === null,
  );
  return at < 0 ? page : { rows: rows.slice(0, at + 1), isLast: false };
}

/** Turns what triggers have left in the inbox into entries. Any number may run. */
export class InboxDrain {
  readonly reader: InboxReader;
  /** Something has been committed here that no drain has started on. */
  isBehind = false;
  isDraining = false;
  /** While a backlog is drained: an id before which nothing is new. */
  backlogEnd: string | undefined;
  private running: Promise<unknown> = Promise.resolve();
  private next: Promise<number> | undefined;

  constructor(private readonly parts: DrainParts) {
    this.reader = new InboxReader(parts);
  }

  /** Drains all that was committed before the call. Callers that come during one drain share the next. Returns how many it sealed. */
  drain(sealing: Sealing = {}): Promise<number> {
    return (this.next ??= outsideScope(() =>
      this.running
        .catch(() => undefined)
        .then(() => {
          this.next = undefined;
          return (this.running = this.drainAll(sealing));
        }),
    ));
  }

  /** The rows that it falls to this process to drain. */
  get own(): Sql {
    const audited = [...this.parts.catalog().tables.values()].filter(({ isRecorded }) => isRecorded);
    return this.parts.inbox.forSources(
      audited.map(({ metadata }) => metadata.tablePath),
      audited
        .filter((table) => table.schemas.of(table) === undefined)
        .map(({ metadata }) => metadata.tableName),
    );
  }

  /** In a transaction: puts entries in the place of the rows that they come from. */
  async store(
    connection: Connection,
    reading: Reading,
    head?: { append(...rows: EntryRow[]): Promise<void> },
  ): Promise<Gap[]> {
    const { inbox, entries, carrier, gaps } = this.parts;
    if (!(await inbox.remove(connection, reading.done))) throw TAKEN;
    await inbox.removeTwins(connection, reading.twins);
    await carrier.beforeDrain?.(connection);
    await (head ? head.append(...reading.entries) : entries.insert(connection, reading.entries));
    const found = [...reading.gaps];
    for (const { row, problem } of reading.unreadable) {
      if (!(await inbox.setAside(connection, row.id, fitText(problem, 1000)))) throw TAKEN;
      found.push({ table: row.source ?? 'unknown', reason: 'set_aside' });
    }
    return gaps.record(connection, found);
  }

  private async drainAll({ sealer, signal }: Sealing): Promise<number> {
    const {
      inbox,
      database: { sharedGate },
    } = this.parts;
    const database = timeLimited(this.parts.database, ROUND_LIMIT_MS, signal);
    const { own } = this;
    this.isBehind = false;
    this.isDraining = true;
    let sealed = 0;
    try {
      for (let most = Infinity; ;) {
        const { rows, isLast } = await database.read(async (connection) => {
          // Its rows would be seen, and after a rollback their ids would go to others.
          if (sharedGate && (await connection.inTransaction()))
            throw new DatabaseBusyError('A transaction of the application is open.');
          return upToGap(await inbox.page(connection, own, most));
        });
        const outcome = rows.length ? await this.drainPage(database, rows, sealer) : 0;
        // Halving finds the row that the database refuses.
        most = outcome === 'refused' ? rows.length >> 1 : most * 2;
        if (typeof outcome !== 'number') continue;
        sealed += outcome;
        if (isLast) return sealed;
        // Writers may be as fast as the drain, so it stops at what was there when it looked.
        this.backlogEnd ??= await database.read((connection) => inbox.newest(connection, own));
        if (this.backlogEnd === undefined || BigInt(rows.at(-1)?.id ?? 0) >= BigInt(this.backlogEnd))
          return sealed;
      }
    } catch (error) {
      this.isBehind = true;
      throw error;
    } finally {
      this.backlogEnd = undefined;
      this.isDraining = false;
    }
  }

  /** The user's code runs before the transaction, so that it holds up nobody and may use the database. */
  private async drainPage(
    database: LimitedDatabase,
    rows: InboxRow[],
    sealer: Sealing['sealer'],
  ): Promise<number | 'taken' | 'refused'> {
    const { inbox, recorder, chain, keyring } = this.parts;
    const { manager } = this.parts.database.dataSource;
    const reading = await this.reader.read(
      rows,
      (change, draft, shapers) => recorder.shape(draft, argsOf(change, manager), shapers),
      (work) => database.read(work),
      (entityIds) => database.read((connection) => inbox.twinsOf(connection, rows[0]!.id, entityIds)),
    );
    const commit = async (what: Reading): Promise<number> => {
      const maySeal = what.entries.every(({ chained, keyId }) => chained && keyId === keyring.writeKeyId);
      const [gaps, isSealed] = await database.write(async (connection) => {
        const head = maySeal ? await sealer?.lockIfIdle(connection) : undefined;
        if (!head && (await chain.head(connection, 'wait'))?.keyId && keyring.writeKeyId === null)
          throw new AuditError(
            'The chain is keyed and this process has no key, so it leaves the inbox to others. Set chain.keys.',
          );
        return [await this.store(connection, what, head), head !== undefined] as const;
      });
      this.parts.onGaps(gaps);
      if (isSealed) sealer!.announce();
      return isSealed ? what.entries.length : 0;
    };
    return commit(reading).catch(async (error: unknown) => {
      if (error === TAKEN) return 'taken';
      if (!BAD_DATA.test((error as { sqlState?: string }).sqlState ?? errorCode(error))) throw error;
      if (rows.length > 1) return 'refused';
      const problem = `the database refuses its entry (${messageOf(error)})`;
      return commit({ entries: [], done: [], unreadable: [{ row: rows[0]!, problem }], gaps: [], twins: [] });
    });
  }
}
