import { describeGap } from '../../capture/triggers/gaps.js';
import { GAP_STATES, type TriggerInstaller } from '../../capture/triggers/installer.js';
import type { Forwarding } from '../../forwarding/forwarding.js';
import type { Database } from '../../storage/database.js';
import { DoctorQueries, type WideRight } from '../../storage/tables/doctor-queries.js';
import { InboxTable } from '../../storage/tables/inbox-table.js';
import { refusalNoteName } from '../../storage/tables/refusal-notes.js';
import { advice, error, listed, warning, type DoctorFinding } from './finding.js';

export interface PlumbingParts {
  database: Database;
  triggers: { installer: TriggerInstaller };
  forwarding: Forwarding;
  losses: { count: number };
  options: { capture?: string; retention?: object };
}

const INSTALL = 'Run syncAuditTriggers() in a migration, or "audit-chain triggers install".';

export async function checkTriggers({
  database,
  triggers,
  options,
}: PlumbingParts): Promise<DoctorFinding[]> {
  if (options.capture !== 'database') return [];
  const { installer } = triggers;
  const { dialect, tables } = database;
  return database.read(async (connection) => {
    if (!(await installer.isPrepared(connection)))
      return error('triggers', `capture is 'database', and the triggers are not installed. ${INSTALL}`);
    const findings = (await installer.survey(connection)).flatMap(
      ({ place: { source }, state, isCovered }) => {
        const table = JSON.stringify(source);
        if (isCovered) return warning('triggers', `The triggers of table ${table} are outdated. ${INSTALL}`);
        if (state === 'unwanted')
          return advice('triggers', `Table ${table} has triggers, and is not audited. ${INSTALL}`);
        const gap = describeGap({ table: source, reason: state });
        return GAP_STATES.includes(state)
          ? error('triggers', `${gap} ${state === 'outdated' ? 'They are outdated. ' : ''}${INSTALL}`)
          : [];
      },
    );
    if (!(await new InboxTable(dialect, tables).backlog(connection)).setAside) return findings;
    const unread = `Table "${tables.prefix}inbox" has rows that could not be read. Its column "problem" says why; they are tried again at each start.`;
    return [...findings, ...error('triggers', unread)];
  });
}

export async function checkDeliveries({
  forwarding,
  losses,
  database,
}: PlumbingParts): Promise<DoctorFinding[]> {
  const sinks = (await forwarding.statuses()).flatMap(({ name, behind, error: cause, refused }) => [
    cause === null
      ? []
      : error(
          'sink_failing',
          `Sink "${name}" fails, and is ${behind} behind: ${cause.replace(/\.$/, '')}. Mend the receiver; nothing is lost meanwhile.`,
        ),
    refused
      ? warning(
          'sink_refused',
          `Sink "${name}" has refused ${refused.count} of its entries for good, lately those with the ids ${listed(refused.ids)}. Hand them over another way, then delete the row "${refusalNoteName(name)}" from table "${database.tables.prefix}cursors".`,
        )
      : [],
  ]);
  const lost = `This process has given up ${losses.count} of its entries. The log says why; onError: 'throw' and spoolDir prevent it.`;
  return [...(losses.count ? error('entries_lost', lost) : []), ...sinks.flat()];
}

export async function checkRights({ database, options }: PlumbingParts): Promise<DoctorFinding[]> {
  const { dialect, tables } = database;
  // A database within the process has no users.
  if (dialect.isShared) return [];
  const hasInbox = await database.read((connection) => dialect.hasTable(connection, tables, 'inbox'));
  const needless: WideRight[] = ['logs', 'chain'].flatMap((table): WideRight[] => [
    { right: 'UPDATE', table },
    ...(options.retention ? [] : [{ right: 'DELETE' as const, table }]),
  ]);
  if (hasInbox) needless.push({ right: 'UPDATE', table: 'inbox' });
  const queries = new DoctorQueries(database);
  const held: string[] = [];
  for (const each of needless)
    if (await queries.holds(each)) held.push(`${each.right} on ${tables.prefix}${each.table}`);
  return held.length
    ? advice(
        'rights_wide',
        `This database user has rights that recording does not need: ${listed(held)}. With them, an SQL injection can destroy history. Run the application as a user with the grants in docs/reference/append-only.md.`,
      )
    : [];
}
