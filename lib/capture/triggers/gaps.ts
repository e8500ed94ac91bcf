import { parseValues, type EntryRow } from '../../entry/entry-row.js';
import type { Recorder } from '../../recording/pipeline/recorder.js';
import type { Connection } from '../../storage/dialect.js';
import { sql } from '../../storage/sql.js';
import { ofSystemEvents } from '../../storage/tables/conditions.js';
import type { EntryTable } from '../../storage/tables/entry-table.js';
import type { Gap } from './inbox-reader.js';

const EVENTS = ['capture_gap', 'capture_resumed'];
/** Far more than the tables that can have a gap at one time. */
const RECENT = 2000;

const CAUSES: Record<string, string> = {
  missing: 'its triggers were missing',
  disabled: 'its triggers were disabled',
  altered: 'its triggers were altered',
  outdated: 'its triggers did not fit its columns or keys',
  new_schema: 'it had rows before it got its triggers',
  removed: 'its triggers were removed',
  unreadable: 'its triggers could not read all that changed',
  set_aside: 'a row of the inbox could not be read, and is set aside with the cause in its column "problem"',
};

export function describeGap({ table, reason }: Gap): string {
  return `Changes to table ${JSON.stringify(table)} could go unrecorded: ${CAUSES[reason] ?? 'its triggers were not as they should be'}.`;
}

/** Puts gaps on the record, each once, however many instances see it. The caller has locked the chain's head. */
export class GapLog {
  constructor(
    private readonly entries: EntryTable,
    private readonly recorder: Recorder,
  ) {}

  /** Why each table has a gap that has not ended. */
  async open(connection: Connection): Promise<Map<string, string>> {
    const open = new Map<string, string>();
    const recent = await this.entries.select(
      connection,
      ofSystemEvents(EVENTS),
      sql`ORDER BY e.id DESC LIMIT ${RECENT}`,
    );
    for (const { row } of recent.reverse()) {
      const { reason, until } = parseValues(row.meta) ?? {};
      if (row.event === 'capture_gap' && !until) open.set(row.entityId!, String(reason));
      else open.delete(row.entityId!);
    }
    return open;
  }

  /** `whole` are tables whose triggers are as they should be. Returns the gaps that are news. */
  async record(connection: Connection, gaps: readonly Gap[], whole: readonly string[] = []): Promise<Gap[]> {
    if (!gaps.length && !whole.length) return [];
    const open = await this.open(connection);
    const rows: EntryRow[] = [];
    const resume = (table: string): boolean => {
      if (!open.delete(table)) return false;
      const description = `The triggers of table ${JSON.stringify(table)} are as they should be again.`;
      return (
        rows.push(
          this.recorder.systemRow({
            event: 'capture_resumed',
            entityId: table,
            description,
            meta: { table },
          }),
        ) > 0
      );
    };
    const news = gaps.filter((gap) => {
      const { table, reason, until } = gap;
      // A column that is gone shows both to its trigger and to the check.
      if (until ? resume(table) : open.get(table) === reason || (open.has(table) && reason === 'unreadable'))
        return false;
      if (!until) open.set(table, reason);
      const severity = isRoutine(gap) ? 'warning' : 'security';
      return rows.push(
        this.recorder.systemRow({
          event: 'capture_gap',
          entityId: table,
          severity,
          description: describeGap(gap),
          meta: { ...gap },
        }),
      );
    });
    whole.forEach(resume);
    await this.entries.insert(connection, rows);
    return news;
  }
}

/** A release has added a column or a tenant its schema, and the triggers have come with that. */
export function isRoutine({ reason, until }: Gap): boolean {
  return (reason === 'outdated' || reason === 'new_schema') && until !== undefined;
}
