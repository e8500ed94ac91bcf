import { typeHint } from '../../history/type-names.js';
import { AuditLifecycleService } from '../../lifecycle/audit-lifecycle.service.js';
import { ErasureIncompleteError, type EraseResult } from '../../lifecycle/privacy/privacy-options.js';
import { withTrail } from '../database/open-trail.js';
import { confirm } from '../io/confirm.js';
import { CliError, interruption as signal, type ExitCode } from '../io/exit.js';
import type { CommonFlags } from '../io/flags.js';
import { report } from '../io/output.js';
import { withProgress } from '../io/progress.js';
import { counted } from '../io/safe-text.js';
import { exitCodeFor, findingLines } from '../io/verdict.js';

export interface EraseFlags extends CommonFlags {
  type?: string;
  entity?: string;
  id?: string;
  user?: string;
  userId?: string;
  tenant?: string[];
  reason: string;
  allValues?: boolean;
  dryRun?: boolean;
  force?: boolean;
  yes?: boolean;
}

export function run(flags: EraseFlags): Promise<ExitCode> {
  const { entity = flags.type, id, userId = flags.user, tenant, reason, allValues, force, json } = flags;
  if ((entity === undefined) !== (id === undefined) || (entity ?? userId) === undefined) {
    throw new CliError('Say whose data is meant: give --type with --id, or --user, or all three.');
  }
  const person = [entity && `${entity} ${id}`, userId && `user ${userId}`].filter(Boolean).join(' and ');
  const whose = tenant ? `${person} of tenant ${tenant.join(', ')}` : person;
  const what = allValues ? 'all values' : 'personal data';

  return withTrail(flags, { keys: 'write' }, async (trail, name) => {
    const erase = (dryRun: boolean): Promise<EraseResult> =>
      withProgress('Erasing', !json && !dryRun, (onProgress) =>
        new AuditLifecycleService(trail).erase({
          entity,
          id,
          userId,
          tenantId: tenant,
          reason,
          allValues,
          force,
          dryRun,
          onProgress,
          signal,
        }),
      ).catch((error: unknown) => {
        if (error instanceof ErasureIncompleteError) return error.result;
        throw error;
      });
    const { dryRun = false, yes = false } = flags;
    let result = await erase(dryRun || !yes);
    if (!dryRun && !yes && result.erased) {
      await confirm(`erase ${what} of ${whose} from ${counted(result.erased)} in ${name}`);
      result = await erase(false);
    }

    const { erased, held, refused, errors, warnings = [] } = result;
    const lines = [`${dryRun ? 'Would erase' : 'Erased'} ${what} of ${whose} from ${counted(erased)}.`];
    if (!erased && !refused && !held && !warnings.length)
      lines.push(
        (await typeHint(trail, entity)) ??
          'Nothing matches, or it is erased already. Names are case-sensitive.',
      );
    if (held) lines.push(`Left ${counted(held)} under a legal hold. Erase again once it is released.`);
    if (refused)
      lines.push(`Left ${counted(refused)} that failed verification. Secure the evidence, then add --force.`);
    await report(json, { ...result, dryRun }, [...lines, ...warnings, ...findingLines(errors)]);
    return exitCodeFor(errors);
  });
}
