import { SYSTEM_TYPE } from '../../entry/system-entries.js';
import { BASELINE } from '../../history/step.js';
import type { ReadingParts } from '../../history/workspace.js';
import { MISSING_USER_FIX, isNobodys, isRequestedChange } from '../../recording/pipeline/missing-users.js';
import { DoctorQueries, type Outline } from '../../storage/tables/doctor-queries.js';
import { advice, listed, ranked, warning, type DoctorFinding } from './finding.js';

const SAMPLE = 5000;
/** Few, so that the finding goes soon after the fix. */
const REQUESTS_JUDGED = 50;
const FEWEST_REQUESTS = 3;
const FEWEST_NOISY = 100;
const NOISY_SHARE = 2 / 3;
const UPDATES_READ = 100;

/** Judges the newest entries. */
export async function checkTraffic(parts: ReadingParts): Promise<DoctorFinding[]> {
  const queries = new DoctorQueries(parts.database);
  const newest = await parts.sessions.read((connection) => queries.newest(connection, SAMPLE));
  return [...missingUsers(newest), ...(await noise(parts, queries, newest))];
}

function missingUsers(newest: readonly Outline[]): DoctorFinding[] {
  const byRequest = new Map(newest.filter(isRequestedChange).map((entry) => [entry.requestId, entry]));
  const requests = [...byRequest.values()].slice(0, REQUESTS_JUDGED);
  const nobodys = requests.filter(isNobodys);
  if (nobodys.length < FEWEST_REQUESTS || nobodys.length * 2 <= requests.length) return [];
  const paths = ranked(nobodys.flatMap(({ path }) => (path ? JSON.stringify(path.slice(0, 100)) : [])));
  const where = paths.length
    ? `, at ${listed(
        paths.map(([path]) => path),
        3,
      )}`
    : '';
  return warning(
    'users_missing',
    `${nobodys.length} of the last ${requests.length} requests that changed audited rows had no user${where}. ${MISSING_USER_FIX}`,
  );
}

async function noise(
  parts: ReadingParts,
  queries: DoctorQueries,
  newest: readonly Outline[],
): Promise<DoctorFinding[]> {
  const entries = newest.filter(({ hook, entityType }) => hook !== BASELINE && entityType !== SYSTEM_TYPE);
  const [[type, count] = ['', 0]] = ranked(
    entries.flatMap(({ kind, entityType }) => (kind === 'change' ? (entityType ?? []) : [])),
  );
  if (count < FEWEST_NOISY || count < entries.length * NOISY_SHARE) return [];

  const updates = entries.filter(({ entityType, event }) => entityType === type && event === 'updated');
  const ids = updates.slice(0, UPDATES_READ).map(({ id }) => id);
  const changes =
    updates.length * 2 > count
      ? await parts.sessions.read((connection) => queries.changedFields(connection, ids))
      : [];
  const [[fields, times] = ['', 0]] = ranked(changes.map((names) => listed(names)));
  const isOneChange = fields !== '' && times * 2 > changes.length;
  // The only audited entity makes all entries, whatever it does.
  const audited = [...parts.catalog.entities.values()].filter(({ rules }) => rules.audited);
  if (audited.length === 1 && !isOneChange) return [];
  const fix = isOneChange
    ? `Most of them change only ${fields}. If nobody will ask about that, use @AuditExclude().`
    : 'If nobody will ask about them, narrow it with "when" or "hooks", or list it in excludeEntities.';
  return advice('noisy_entity', `${type} makes ${count} of the newest ${entries.length} entries. ${fix}`);
}
