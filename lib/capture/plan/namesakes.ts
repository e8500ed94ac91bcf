import { addTo } from '../../entry/grouping.js';
import type { EntityRules } from './entity-rules.js';

/** The entities that want one `entityType` and have different tables, group by group. */
export function namesakes(all: readonly EntityRules[]): EntityRules[][] {
  const byName = new Map<string, EntityRules[]>();
  for (const rules of all) {
    if (!rules.metadata.tableType.includes('junction')) addTo(byName, rules.wantedType, rules);
  }
  return [...byName.values()].filter(inSeveralTables);
}

export function inSeveralTables(group: readonly EntityRules[]): boolean {
  return group.some(({ metadata }) => metadata.tablePath !== group[0]!.metadata.tablePath);
}

export function tablesOf(group: readonly EntityRules[]): string {
  return [...new Set(group.map(({ metadata }) => `"${metadata.tablePath}"`))].join(' and ');
}

/**
 * Keeps the histories of namesakes apart by adding their tables to their types. A name that was
 * given on purpose stays, and so does that of the only one that is audited, whose history it is.
 */
export function separateNamesakes(all: readonly EntityRules[]): void {
  for (const group of namesakes(all)) {
    const audited = group.filter((rules) => rules.audited);
    const named = audited.filter((rules) => rules.isNamed);
    const keepers = named.length || inSeveralTables(audited) ? named : audited;
    for (const rules of group) {
      const { wantedType, metadata } = rules;
      if (!keepers.includes(rules)) rules.type = `${wantedType}@${metadata.tablePath}`;
      else if (inSeveralTables(keepers))
        rules.doubt = `The entities of ${tablesOf(keepers)} have one history under the name "${wantedType}". Give each its own with @Audited({ name }).`;
      if (!keepers.length) rules.sharedType = wantedType;
    }
  }
}
