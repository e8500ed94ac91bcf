import { extendScope } from '../../context/scope.js';
import { withEntities, type EntityFlags } from '../database/audited-entities.js';
import { EXIT, interruption, type ExitCode } from '../io/exit.js';
import { report } from '../io/output.js';
import { withProgress } from '../io/progress.js';
import { counted } from '../io/safe-text.js';

export function run(flags: EntityFlags & { all?: boolean; reason?: string }): Promise<ExitCode> {
  const { type, tenant: tenantId, all, reason, json } = flags;
  return withEntities(flags, { writes: true }, async (query, name) => {
    let recorded = 0;
    for (const each of type ?? [undefined]) {
      const result = await withProgress(`Recording ${each ?? 'rows'}`, !json, (onProgress) =>
        extendScope({ reason }, () =>
          query.baseline(each, { all, tenantId, onProgress, signal: interruption }),
        ),
      );
      recorded += result.recorded;
    }
    await report(json, { recorded }, [`Recorded ${counted(recorded, 'row', 'rows')} in ${name}.`]);
    return EXIT.ok;
  });
}
