import { typeHint } from '../../history/type-names.js';
import { AuditLifecycleService } from '../../lifecycle/audit-lifecycle.service.js';
import type { PruneResult } from '../../lifecycle/pruning/prune-options.js';
import { withTrail } from '../database/open-trail.js';
import { confirm } from '../io/confirm.js';
import { CliError, interruption as signal, type ExitCode } from '../io/exit.js';
import type { CommonFlags } from '../io/flags.js';
import { report } from '../io/output.js';
import { withProgress } from '../io/progress.js';
import { counted } from '../io/safe-text.js';
import { exitCodeFor, findingLines } from '../io/verdict.js';

export interface PruneFlags extends CommonFlags {
  days?: number;
  before?: Date;
  type?: string[];
  tenant?: string[];
  includeChained?: boolean;
  dryRun?: boolean;
  force?: boolean;
  yes?: boolean;
}

const DAY_MS = 24 * 60 * 60 * 1000;

export function run(flags: PruneFlags): Promise<ExitCode> {
  const { days, type, tenant, includeChained, force, json } = flags;
  const before = days === undefined ? flags.before : new Date(Date.now() - days * DAY_MS);
  if (!before) throw new CliError('Say how old an entry must be to go: give --days or --before.');
  const which = `${type ? `of ${type.join(', ')} ` : ''}${tenant ? `of tenant ${tenant.join(', ')} ` : ''}from before ${before.toISOString()}`;

  return withTrail(flags, { keys: 'write' }, async (trail, name) => {
    const prune = (dryRun: boolean): Promise<PruneResult> =>
      withProgress(dryRun ? 'Counting' : 'Pruning', !json, (onProgress) =>
        new AuditLifecycleService(trail).prune({
          before,
          type,
          tenantId: tenant,
          includeChained,
          force,
          dryRun,
          onProgress,
          signal,
        }),
      );
    const { dryRun = false, yes = false } = flags;
    let result = await prune(dryRun || !yes);
    if (!dryRun && !yes && result.deleted) {
      await confirm(`delete ${counted(result.deleted)} ${which} in ${name}`);
      result = await prune(false);
    }

    const { deleted, heldBack, held, refused, errors } = result;
    const lines = [`${dryRun ? 'Would delete' : 'Deleted'} ${counted(deleted)} ${which}.`];
    if (!includeChained) lines.push('Chained entries stay; --include-chained prunes them too.');
    if (heldBack)
      lines.push(`Kept ${counted(heldBack)} that a sink has not received; --force overrides that.`);
    if (held) lines.push(`Kept ${counted(held)} under a legal hold; "audit-chain holds" lists those.`);
    const hint = deleted ? undefined : await typeHint(trail, type);
    if (hint) lines.push(hint);
    if (refused) lines.push(`Kept ${counted(refused)} that cannot be verified:`);
    await report(json, { ...result, dryRun, before }, [...lines, ...findingLines(errors)]);
    return exitCodeFor(errors);
  });
}
