/** What a finding is about. Programs may rely on these; the messages may change. */
export type DoctorCode =
  | 'disabled'
  | 'keys_missing'
  | 'key_weak'
  | 'key_mismatch'
  | 'checkpoints_missing'
  | 'checkpoints_stale'
  | 'checkpoint_store'
  | 'chain_damaged'
  | 'entries_lost'
  | 'nothing_audited'
  | 'entity_setup'
  | 'secret_columns'
  | 'personal_columns'
  | 'users_missing'
  | 'noisy_entity'
  | 'baseline_missing'
  | 'triggers'
  | 'sink_failing'
  | 'sink_refused'
  | 'rights_wide'
  | 'check_failed';

/** One thing that the doctor has found. */
export interface DoctorFinding {
  code: DoctorCode;
  /** An `error` is broken now, a `warning` weakens the trail, and `info` is advice. */
  severity: 'error' | 'warning' | 'info';
  /** The cause and the fix. */
  message: string;
}

const finding =
  (severity: DoctorFinding['severity']) =>
  (code: DoctorCode, message: string): DoctorFinding[] => [{ code, severity, message }];

export const error = finding('error');
export const warning = finding('warning');
export const advice = finding('info');

const MOST_LISTED = 20;

export function listed(names: readonly string[], most = MOST_LISTED): string {
  const more = names.length - most;
  return names.slice(0, most).join(', ') + (more > 0 ? ` and ${more} more` : '');
}

/** The different values with their counts, the most frequent first. */
export function ranked(values: readonly string[]): [value: string, count: number][] {
  const counts = new Map<string, number>();
  for (const value of values) counts.set(value, (counts.get(value) ?? 0) + 1);
  return [...counts].sort(([, a], [, b]) => b - a);
}
