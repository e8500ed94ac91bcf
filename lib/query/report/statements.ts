import { HOOK_OF, type EntityOperation } from '../../capture/plan/audited-options.js';
import type { Catalog } from '../../capture/plan/catalog.js';
import { entries, grouped, timeText } from '../../chain/report/html.js';
import type { ReportVerdict, Section } from '../../chain/report/summary.js';
import type { VerifyResult } from '../../chain/verification/findings.js';
import type { AuditStats } from '../stats.js';
import type { ReportScope } from './scope.js';

const FINDINGS_SHOWN = 20;

export const HEADLINES: Record<ReportVerdict, string> = {
  valid: 'The whole audit trail was verified when this report was made, and no tampering was found.',
  failed: 'The audit trail FAILED verification when this report was made. Entries may be altered or missing.',
  unchecked: 'The audit trail could not be verified when this report was made, because a key was missing.',
};

export function verdictOf({ valid, errors, moreErrors }: VerifyResult): ReportVerdict {
  if (valid) return 'valid';
  return moreErrors || errors.some(({ reason }) => reason !== 'key_missing') ? 'failed' : 'unchecked';
}

export function subjectSection(
  scope: ReportScope,
  stats: AuditStats,
  madeAt: string,
  verifierKey: string,
): Section {
  const tally = (counts: [string, number][]): string =>
    counts.map(([name, count]) => `${name} (${grouped(count)})`).join(', ');
  const rows = [
    ...scope.rows(),
    ['Found', entries(stats.total)],
    ['By entity', tally(stats.byEntity.map(({ entityType, count }) => [entityType, count]))],
    ['By event', tally(stats.byEvent.map(({ event, count }) => [event, count]))],
    ['Made', timeText(madeAt)],
    ['Signed with', verifierKey],
  ];
  return {
    title: 'What this report covers',
    rows: rows.filter(([label, value]) => value !== '' || !label!.startsWith('By ')),
  };
}

/** The figures and findings of the chain tell of all tenants, so one of them gets neither. */
export function verificationSection(result: VerifyResult, { isForTenant }: ReportScope): Section {
  const { errors, keyedFrom, checkpoint } = result;
  const keys =
    keyedFrom === null
      ? 'None. Someone who can write to the database could append forged entries.'
      : `Entries are authenticated with a secret key${keyedFrom > 1 ? ', which the oldest are not' : ''}.`;
  const rows = [
    ['Result', { valid: 'Valid', failed: 'FAILED', unchecked: 'Not checked' }[verdictOf(result)]],
    ['Keys', keys],
    [
      'Outside checkpoint',
      checkpoint
        ? `Held against that of ${timeText(checkpoint.time.toISOString())}.`
        : 'None was used, so a tail that was cut off would not show.',
    ],
  ];
  const more = Math.max(0, errors.length - FINDINGS_SHOWN) + result.moreErrors;
  const details = [
    [
      'Whole trail',
      `${entries(result.checked)} checked, ${grouped(result.erased)} erased in part, ${grouped(result.pruned)} pruned`,
    ],
    ...errors.slice(0, FINDINGS_SHOWN).map(({ reason, message }) => [reason, message]),
    ...(more ? [['More findings', grouped(more)]] : []),
  ];
  return { title: 'Verification', rows: isForTenant ? rows : [...rows, ...details] };
}

const CAPTURE = {
  orm: 'The application records the changes that it makes through its entities, each in the same transaction. Raw SQL, other programs, and work for which the audit was switched off leave no entry.',
  database:
    'Triggers in the database record the changes of every writer, each in the same transaction. Work for which the application switched the audit off leaves no entry.',
};

export function coverageSection(
  catalog: Catalog | undefined,
  scope: ReportScope,
  capture: keyof typeof CAPTURE = 'orm',
): Section {
  const all = [...(catalog?.entities.values() ?? [])].map(({ rules }) => rules);
  const rows = all
    .filter(({ audited, type }) => audited && scope.hasType(type))
    .map((rules) => {
      const fields = Object.entries({
        'Left out': rules.excluded,
        Masked: rules.masked,
        Personal: rules.personal,
      })
        .filter(([, names]) => names.size)
        .map(([label, names]) => `${label}: ${[...names].join(', ')}`);
      const operations = (Object.keys(HOOK_OF) as EntityOperation[]).filter((name) => rules.shapersFor(name));
      const how = `${operations.join(', ')}; ${rules.chained ? 'sealed in the chain' : 'light mode, never sealed'}`;
      return [rules.type, how, fields.join('\n') || 'All are recorded'];
    })
    .sort(([a], [b]) => (a! < b! ? -1 : 1));
  const text = catalog
    ? `As the application is set up now. ${CAPTURE[capture]}`
    : 'This report was made outside the application, and knows its set-up only as far as the trail records it. What bypassed the audit has no entry.';
  return { title: 'What is audited, and how', text, columns: ['Entity', 'Recorded', 'Fields'], rows };
}
