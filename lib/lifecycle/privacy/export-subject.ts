import { ERASED, REDACTED } from '../../entry/audit-entry.js';
import type { AuditEntry, Values } from '../../entry/audit-entry.js';
import { PERSONAL, toAuditEntry } from '../../entry/entry-row.js';
import type { StoredEntry } from '../../entry/entry-row.js';
import { idLiteral, raw, sql } from '../../storage/sql.js';
import { nextPageSize } from '../../storage/tables/entry-table.js';
import type { Trail } from '../../wiring/trail.js';
import { LiveRecord } from './live-record.js';
import type { SubjectExport } from './privacy-options.js';
import { SubjectTrail } from './subject-trail.js';
import type { Person } from './subject-trail.js';

/** Reads on the caller's connection if it is in a transaction, and always from the primary. */
export async function exportSubject(trail: Trail, person: Person): Promise<SubjectExport> {
  const { sessions, entries } = trail;
  // The queue needs a connection of its own.
  if (!sessions.current()) await trail.events.flush();
  const record = LiveRecord.of(trail, person);
  const personalData = record
    ? await sessions.use(undefined, ({ runner }) => record.personalData(runner.manager))
    : null;
  const subject = await sessions.read((connection) =>
    SubjectTrail.find(trail, connection, person, 'foreign'),
  );
  const found: AuditEntry[] = [];
  for (let after = raw(''), limit = nextPageSize([]); ;) {
    const page = await sessions.read((connection) =>
      entries.select(connection, sql`(${subject.where}) ${after}`, sql`ORDER BY e.id LIMIT ${limit}`),
    );
    found.push(...page.flatMap((entry) => ownView(trail, entry, subject) ?? []));
    if (page.length < limit) break;
    after = sql`AND e.id > ${idLiteral(page.at(-1)!.id)}`;
    limit = nextPageSize(page.map(({ row }) => row));
  }
  const { types, entityId, userId } = person;
  return {
    entityType: types[0] ?? null,
    entityId,
    userId,
    exportedAt: new Date(),
    personalData,
    entries: found,
  };
}

/** The export goes to the subject, so it leaves out what is known to be someone else's. */
function ownView({ catalog }: Trail, entry: StoredEntry, subject: SubjectTrail): AuditEntry | undefined {
  const isOnRecord = subject.isOnRecord(entry);
  if (!isOnRecord && !subject.isActor(entry.row)) return undefined;
  // Under impersonation, the request came from the impersonator.
  const { impersonatorId } = entry.row;
  const isSender = impersonatorId === null ? subject.ownsAddress(entry) : subject.isUser(impersonatorId);
  const row = {
    ...entry.row,
    ...(!isOnRecord && { personalValues: null }),
    ...(!isSender && { ipAddress: null, userAgent: null, context: null }),
  };
  const view = toAuditEntry({ ...entry, row });
  const personal =
    isOnRecord || row.entityType === null ? undefined : catalog.find(row.entityType)?.rules.personal;
  if (!personal?.size) return view;
  return {
    ...view,
    oldValues: hiding(view.oldValues, personal),
    newValues: hiding(view.newValues, personal),
  };
}

/** An entry from before a field was marked as personal has it among the other values. */
function hiding(values: Values | null, personal: ReadonlySet<string>): Values | null {
  const isReadable = (key: string, value: unknown): boolean =>
    personal.has(key) && value !== ERASED && value !== REDACTED;
  return (
    values &&
    Object.fromEntries(
      Object.entries(values).map(([key, value]) => [key, isReadable(key, value) ? PERSONAL : value]),
    )
  );
}
