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

/** Looks for what is missing or unwise in the set-up of one data source's trail. */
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
