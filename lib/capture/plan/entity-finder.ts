import type { EntityFinder, SubjectKind } from '../../recording/pipeline/subject.js';
import type { Catalog } from './catalog.js';

/** A search by such a name finds the entries of all that it could mean. */
function ambiguity(catalog: Catalog, name: string): Partial<SubjectKind> {
  const rivals = catalog.rivalsFor(name);
  if (!rivals.length) return {};
  const types = rivals.flatMap((rival) => catalog.typesOf(rival));
  return {
    type: name,
    types: [name, ...types],
    doubt: `"${name}" could mean ${types.join(' or ')}. Give the class, or one of these.`,
  };
}

/** Lets events and queries name the entities of a catalog. */
export function entityFinder(catalog: () => Catalog): EntityFinder {
  return (type) => {
    const plan = type === Object || type === undefined ? undefined : catalog().find(type);
    if (!plan) return undefined;
    const { rules } = plan;
    return {
      type: rules.type,
      types: catalog().typesOf(plan),
      // A shared name that is spelled out means the shared history.
      doubt: type === rules.type ? undefined : rules.doubt,
      ...(typeof type === 'string' && ambiguity(catalog(), type)),
      rules,
      excluded: rules.excluded,
      silenced: rules.silenced,
      shapers: { customLogger: rules.options.customLogger },
      tenantOf: (doc) => plan.tenantFor(rules.tenant?.getEntityValue(doc)),
      entityIdFor: (id) => plan.entityIdFor(id, typeof type === 'string'),
    };
  };
}
