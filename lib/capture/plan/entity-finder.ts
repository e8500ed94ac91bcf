import type { EntityFinder } from '../../recording/pipeline/subject.js';
import type { Catalog } from './catalog.js';

/** Lets events and queries name the entities of a catalog. */
export function entityFinder(catalog: () => Catalog): EntityFinder {
  return (type) => {
    const plan = type === Object || type === undefined ? undefined : catalog().find(type);
    if (!plan) return undefined;
    const { rules } = plan;
    return {
      type: rules.type,
      types: catalog().typesOf(plan),
      rules,
      excluded: rules.excluded,
      silenced: rules.silenced,
      shapers: { customLogger: rules.options.customLogger },
      entityIdFor: (id) => plan.entityIdFor(id, typeof type === 'string'),
    };
  };
}
