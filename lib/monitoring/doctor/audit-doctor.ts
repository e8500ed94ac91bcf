import type { CaptureOptions } from '../../capture/plan/entity-rules.js';
import { messageOf } from '../../entry/errors.js';
import type { HistoryParts } from '../../history/workspace.js';
import { checkBaselines } from './baselines.js';
import { checkEntities } from './entities.js';
import { checkCheckpoints, checkDamage, checkKeys, type EvidenceParts } from './evidence.js';
import { error, type DoctorFinding } from './finding.js';
import { checkDeliveries, checkRights, checkTriggers, type PlumbingParts } from './plumbing.js';
import { checkTraffic } from './traffic.js';

export type DoctorParts = EvidenceParts & PlumbingParts & HistoryParts & { options: CaptureOptions };

const CHECKS: Record<string, (parts: DoctorParts) => DoctorFinding[] | Promise<DoctorFinding[]>> = {
  keys: checkKeys,
  checkpoints: checkCheckpoints,
  'earlier findings': checkDamage,
  entities: checkEntities,
  'newest entries': checkTraffic,
  baselines: checkBaselines,
  triggers: checkTriggers,
  sinks: checkDeliveries,
  rights: checkRights,
};

const ORDER = ['error', 'warning', 'info'];

/**
 * Looks for what is missing or unwise in the set-up of one data source's trail.
 *
 * When each code is found:
 *
 * - `keys_missing`, `key_weak`, `key_mismatch`: there is no key, its secret has under 16 bytes, or it is not
 *   that of the newest entry.
 * - `checkpoints_missing`, `checkpoints_stale`, `checkpoint_store`: none are kept, entries have waited an
 *   hour for one, or the store fails.
 * - `secret_columns`, `personal_columns`: a field's name suggests one, and it is neither marked nor in
 *   `redact.harmless`.
 * - `users_missing`: most of the last 50 writing requests had no user; the module itself warns after 20 in a
 *   row.
 * - `noisy_entity`: one entity makes two thirds of the newest 5,000 entries.
 * - `baseline_missing`: one of a table's first 500 rows is older than its trail.
 * - `triggers`: they are missing, disabled, altered or outdated.
 * - `rights_wide`: the database user can change or delete entries.
 * - `chain_damaged`, `entries_lost`, `sink_failing`, `sink_refused`: a verification, a write or a sink has
 *   failed.
 * - `disabled`, `nothing_audited`, `entity_setup`, `check_failed`: the module is off, no entity is audited,
 *   start-up warned of an entity, or the doctor could not look.
 */
export class AuditDoctor {
  /** @internal */
  constructor(private readonly parts: DoctorParts) {}

  /** The findings, the gravest first, each with its fix. A check that cannot be made is a finding too. */
  async check(): Promise<DoctorFinding[]> {
    const findings: DoctorFinding[] = [];
    for (const [subject, check] of Object.entries(CHECKS)) {
      try {
        findings.push(...(await check(this.parts)));
      } catch (cause) {
        findings.push(...error('check_failed', `The ${subject} could not be checked: ${messageOf(cause)}`));
      }
    }
    return findings.sort((a, b) => ORDER.indexOf(a.severity) - ORDER.indexOf(b.severity));
  }
}
