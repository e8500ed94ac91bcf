import { runScope } from '../../context/run-scope.js';
import { extendScope } from '../../context/scope.js';
import { AuditQueryService } from '../../history/audit-query.service.js';
import { Trail } from '../../wiring/trail.js';
import { CliError } from '../io/exit.js';
import { tell } from '../io/output.js';
import { operator } from './looks.js';
import { moduleOptions, type OptionsFlags } from './module-options.js';
import { withTrail } from './open-trail.js';

export interface EntityFlags extends OptionsFlags {
  type?: string[];
  tenant?: string;
}

/** Runs `work` on a trail that knows the application's entities and options. `writes` lets it record. */
export async function withEntities<T>(
  flags: EntityFlags,
  { writes, look }: { writes: boolean; look?: string },
  work: (query: AuditQueryService, name: string) => Promise<T>,
): Promise<T> {
  const options = await moduleOptions(flags);
  const place = {
    ...flags,
    tablePrefix: flags.tablePrefix ?? options?.tablePrefix,
    schema: flags.schema ?? options?.schema,
  };
  const keys = options?.chain?.keys;
  return withTrail(place, { keys: writes && !keys ? 'write' : undefined, look }, async (bare, name) => {
    if (!bare.dataSource.entityMetadatas.length)
      throw new CliError(
        'This compares rows with their entries, so it needs the entities, which a URL does not have. Give --data-source.',
      );
    if (!options) {
      tell(
        'No module options are given, so only the decorators count. If auditAll, entities, excludeEntities, excludeFields or redact is set, give --options.',
      );
    }
    const trail = new Trail(bare.dataSource, {
      ...options,
      ...bare.options,
      chain: keys ? { keys } : bare.options.chain,
    });
    if (writes) await trail.attachAsTool();
    try {
      return await extendScope(runScope(operator()), () => work(new AuditQueryService(trail), name));
    } finally {
      await trail.detach();
    }
  });
}
