import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Catalog } from '../capture/plan/catalog.js';
import type { Row } from '../capture/plan/table-plan.js';
import { toAuditEntry, type StoredEntry } from '../entry/entry-row.js';
import type { Losses } from '../recording/pipeline/losses.js';
import type { Recorder } from '../recording/pipeline/recorder.js';
import type { Subjects } from '../recording/pipeline/subject.js';
import type { Sessions } from '../recording/transactions/sessions.js';
import type { Database } from '../storage/database.js';
import type { Connection } from '../storage/dialect.js';
import { RecordChanges } from '../storage/search/record-changes.js';
import type { Sql } from '../storage/sql.js';
import type { EntryTable } from '../storage/tables/entry-table.js';
import { paged } from '../storage/tables/paging.js';
import { LiveRows } from './live-rows.js';
import { StoredValues } from './stored-values.js';
import type { SubjectTable } from './subject-table.js';

/** What it takes to read an entity's table beside its entries. */
export interface ReadingParts {
  database: Database;
  entries: EntryTable;
  sessions: Sessions;
  catalog: Catalog;
}

/** The same for the calls that make entries, or judge values as the pipeline does. */
export interface HistoryParts extends ReadingParts {
  subjects: Subjects;
  recorder: Recorder;
  losses: Losses;
}

/** An entity's table and its trail, over one connection. */
export interface Workspace {
  changes: RecordChanges;
  live: LiveRows;
  stored: StoredValues;
  /** Those of the rows, by `entityId`, that are the tenant's. */
  own(rows: Map<string, Row>): Promise<Map<string, Row>>;
  /** Leaves out the keys that the trail knows to be another tenant's. */
  ownKeys(keys: string[]): Promise<string[]>;
}

/** `about` is only a list of types where the data source has no such entity. `bounds` limit the entries, by default to the tenant's. */
export function workspace(
  parts: ReadingParts,
  about: SubjectTable | string[],
  connection: Connection,
  bounds?: readonly Sql[],
): Workspace {
  const { database, entries, catalog } = parts;
  const stored = new StoredValues(catalog.dialect);
  const [types, read] = Array.isArray(about)
    ? [about, toAuditEntry]
    : [about.types, (entry: StoredEntry) => about.renamed(toAuditEntry(entry))];
  const tenancy = Array.isArray(about) ? undefined : about.tenancy;
  return {
    stored,
    own: async (rows) => tenancy?.ownRows(connection, rows) ?? rows,
    ownKeys: async (keys) => tenancy?.ownKeys(connection, keys) ?? keys,
    live: new LiveRows(connection, stored),
    changes: new RecordChanges(
      { database, entries, read, tenants: tenancy?.tenants },
      connection,
      types,
      bounds ?? tenancy?.bounds,
    ),
  };
}

/** Holds a connection for the time of `work` only. */
export async function reading<T>(
  parts: ReadingParts,
  subject: SubjectTable,
  work: (space: Workspace) => Promise<T>,
): Promise<T> {
  const { sessions, database } = parts;
  const read = (connection: Connection): Promise<T> => {
    const run = (): Promise<T> => work(workspace(parts, subject, connection));
    return subject.tenancy?.within(connection, run) ?? run();
  };
  // SQLite shows the rows of anyone's open transaction, so its waiting entries must be seen too.
  const shared = database.sharedGate && sessions.of(database.dataSource.createQueryRunner());
  if (!shared) return sessions.read(read);
  await nextTurn();
  return shared.read(read);
}

/** The audited rows of an entity, a page at a time. */
export async function* rowPages(parts: ReadingParts, subject: SubjectTable): AsyncGenerator<Row[]> {
  const { table } = subject;
  const pages = paged<Row>((last, size) =>
    reading(parts, subject, ({ live }) => live.after(table, last, size)),
  );
  for await (const page of pages) {
    let own = page.filter((row) => subject.classOf(table.entityOf(row).rules.type)?.rules.audited);
    if (subject.tenancy?.sharesTable) {
      const byId = new Map(own.map((row) => [subject.entity.entityId(row), row]));
      own = [...(await reading(parts, subject, (space) => space.own(byId))).values()];
    }
    if (own.length) yield own;
  }
}
