import type { Catalog } from '../../capture/plan/catalog.js';
import { ERASED, REDACTED, type AuditEntry, type Values } from '../../entry/audit-entry.js';
import { PERSONAL, toAuditEntry, type StoredEntry } from '../../entry/entry-row.js';
import type { ReadingParts } from '../../history/workspace.js';
import type { EventRecorder } from '../../recording/pipeline/event-recorder.js';
import { refuseIfHidden } from '../../storage/tables/row-security.js';
import { LiveRecord } from './live-record.js';
import type { SubjectExport } from './privacy-options.js';
import { SubjectTrail, personalTest, type FieldTest, type Person } from './subject-trail.js';

type SubjectParts = ReadingParts & { events: EventRecorder };

/** Reads on the caller's connection if it is in a transaction, and always from the primary. */
export async function exportSubject(parts: SubjectParts, person: Person): Promise<SubjectExport> {
  const { sessions, entries } = parts;
  // In a transaction, the caller has chosen what the policies show.
  if (!sessions.current())
    await sessions.read((connection) =>
      refuseIfHidden(parts.database, connection, 'The export would be incomplete'),
    );
  const record = LiveRecord.of(parts, person, 'exportSubject');
  // First, so that the inbox is drained before a read fixes the snapshot of the caller's transaction.
  const subject = await sessions.read((connection) =>
    SubjectTrail.find(parts, connection, person, 'foreign'),
  );
  const personalData = record && person.tenancy!.isReachable ? await liveData(parts, record, person) : null;
  const found: AuditEntry[] = [];
  for await (const page of entries.pages(subject.where, sessions)) {
    found.push(...page.flatMap((entry) => ownView(parts, entry, subject) ?? []));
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

/** Null if there is no row, or it is another tenant's. */
function liveData(
  parts: SubjectParts,
  record: LiveRecord,
  { tenancy, entityId }: Person,
): Promise<Values | null> {
  return parts.sessions.use(undefined, async (session) => {
    const read = (): Promise<Values | null> => record.personalData(session.runner.manager);
    if (tenancy!.schema === null && !tenancy!.sharesTable) return read();
    const { data } = await session.change(() =>
      tenancy!.within(session.connection, async () => {
        const row = await record.lock(session.connection);
        const isOwn =
          row && (await tenancy!.ownRows(session.connection, new Map([[entityId!, row]]))).size > 0;
        return { data: isOwn ? await session.lend(read) : null };
      }),
    );
    return data;
  });
}

/** The export goes to the subject, so it leaves out what is known to be someone else's. */
function ownView(
  { catalog }: { catalog: Catalog },
  entry: StoredEntry,
  subject: SubjectTrail,
): AuditEntry | undefined {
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
    isOnRecord || row.entityType === null ? undefined : personalTest(catalog, [row.entityType]);
  if (!personal) return view;
  return {
    ...view,
    oldValues: hiding(view.oldValues, personal),
    newValues: hiding(view.newValues, personal),
  };
}

/** An entry from before a field was marked as personal has it among the other values. */
function hiding(values: Values | null, isPersonal: FieldTest): Values | null {
  const isReadable = (key: string, value: unknown): boolean =>
    isPersonal(key) && value !== ERASED && value !== REDACTED;
  return (
    values &&
    Object.fromEntries(
      Object.entries(values).map(([key, value]) => [key, isReadable(key, value) ? PERSONAL : value]),
    )
  );
}
