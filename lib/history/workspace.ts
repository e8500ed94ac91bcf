import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Row } from '../capture/plan/table-plan.js';
import type { Connection } from '../storage/dialect.js';
import { RecordChanges } from '../storage/search/record-changes.js';
import type { Trail } from '../wiring/trail.js';
import { LiveRows, nextRowCount } from './live-rows.js';
import { StoredValues } from './stored-values.js';
import type { SubjectTable } from './subject-table.js';

/** An entity's table and its trail, over one connection. */
export interface Workspace {
  changes: RecordChanges;
  live: LiveRows;
  stored: StoredValues;
}

export function workspace(trail: Trail, types: readonly string[], connection: Connection): Workspace {
  const stored = new StoredValues(trail.catalog.dialect);
  return {
    stored,
    live: new LiveRows(connection, stored),
    changes: new RecordChanges(trail, connection, types),
  };
}

/** Holds a connection for the time of `work` only. */
export async function reading<T>(
  trail: Trail,
  { types }: SubjectTable,
  work: (space: Workspace) => Promise<T>,
): Promise<T> {
  const { sessions, database, dataSource } = trail;
  const read = (connection: Connection): Promise<T> => work(workspace(trail, types, connection));
  // SQLite shows the rows of anyone's open transaction, so its waiting entries must be seen too.
  const shared = database.sharedGate && sessions.of(dataSource.createQueryRunner());
  if (!shared) return sessions.read(read);
  await nextTurn();
  return shared.read(read);
}

/** The audited rows of an entity, a page at a time. */
export async function* rowPages(trail: Trail, subject: SubjectTable): AsyncGenerator<Row[]> {
  const { table } = subject;
  let page: Row[] = [];
  for (let size = 0; page.length === size;) {
    const last = page.at(-1);
    size = nextRowCount(page);
    page = await reading(trail, subject, ({ live }) => live.after(table, last, size));
    const own = page.filter((row) => subject.classOf(table.entityOf(row).rules.type)?.rules.audited);
    if (own.length) yield own;
  }
}
