import { auditedTables } from '../../history/all-records.js';
import { rewindAll } from '../../history/rewind.js';
import type { SubjectTable } from '../../history/subject-table.js';
import { reading, rowPages, type HistoryParts } from '../../history/workspace.js';
import { advice, listed, warning, type DoctorFinding } from './finding.js';

/** Of each table, in the order of its key: with keys that count up, the oldest. */
const ROWS_READ = 500;

async function hasUnknownRows(parts: HistoryParts, subject: SubjectTable): Promise<boolean> {
  const question = { call: 'check', tenantId: undefined };
  const tenancy = await parts.sessions.read((connection) => subject.keepTo(parts, connection, question));
  // Only tenants' schemas have the table.
  if (!tenancy.isReachable) return false;
  let read = 0;
  for await (const rows of rowPages(parts, subject)) {
    const keys = rows.map((row) => subject.entity.entityId(row));
    const states = await reading(parts, subject, async ({ changes }) =>
      rewindAll(await subject.reliable(changes), keys, subject.linkKeys),
    );
    if (keys.some((key) => !states.get(key)!.hasOrigin)) return true;
    if ((read += rows.length) >= ROWS_READ) break;
  }
  return false;
}

export async function checkBaselines(
  parts: HistoryParts & { options: { retention?: object } },
): Promise<DoctorFinding[]> {
  const types: string[] = [];
  for (const subject of auditedTables(parts, undefined, 'check')) {
    const { rules } = subject.entity;
    // `when` leaves rows out on purpose, and of a baseline too.
    if (!rules.options.when && (await hasUnknownRows(parts, subject))) types.push(rules.type);
  }
  if (!types.length) return [];
  // Retention takes the beginnings of old rows away as a matter of course.
  return (parts.options.retention ? advice : warning)(
    'baseline_missing',
    `${listed(types)} ${types.length === 1 ? 'has' : 'have'} rows whose beginning is not in the trail, so their snapshots are partial and drift can go unseen. Call baseline() of AuditQueryService once.`,
  );
}
