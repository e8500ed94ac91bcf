import { fitText } from '../../entry/text.js';
import type { Drift } from '../../history/drift.js';
import { withEntities, type EntityFlags } from '../database/audited-entities.js';
import { EXIT, interruption, type ExitCode } from '../io/exit.js';
import { report } from '../io/output.js';
import { withProgress } from '../io/progress.js';
import { counted } from '../io/safe-text.js';

const MEANINGS: Record<Drift['kind'], string> = {
  changed: 'was changed without an entry',
  added: 'is there, and the trail does not say so',
  removed: 'is gone, and the trail does not say so',
  untracked: 'has no entries, which may have been pruned',
};
const VALUE_LENGTH = 200;

function linesOf({ entityType, entityId, kind, fields, expected, actual }: Drift): string[] {
  const shown = (value: unknown): string => fitText(JSON.stringify(value), VALUE_LENGTH);
  return [
    `${entityType} ${entityId} ${MEANINGS[kind]}`,
    ...fields.map(
      (field) => `    ${field}: the trail has ${shown(expected[field])}, the row ${shown(actual[field])}`,
    ),
  ];
}

export function run(flags: EntityFlags & { limit: number }): Promise<ExitCode> {
  const { type, tenant: tenantId, limit, json } = flags;
  return withEntities(flags, { writes: false, look: 'drift' }, async (query) => {
    const drifts: Drift[] = [];
    let count = 0;
    for (const each of type ?? [undefined]) {
      await withProgress(`Comparing ${each ?? 'rows'}`, !json, async (onProgress) => {
        for await (const drift of query.streamDrift(each, { tenantId, onProgress, signal: interruption }))
          if (++count <= limit) drifts.push(drift);
      });
    }
    const more = count > limit ? ` The first ${limit} are shown; raise --limit for more.` : '';
    await report(json, { count, drifts }, [
      ...drifts.flatMap(linesOf),
      count
        ? `${counted(count, 'row differs', 'rows differ')} from the trail.${more}`
        : 'All rows match the trail.',
    ]);
    return count ? EXIT.findings : EXIT.ok;
  });
}
