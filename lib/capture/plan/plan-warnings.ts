import type { Catalog } from './catalog.js';
import { namesOf, type CaptureOptions, type EntityRules } from './entity-rules.js';

/** What an application should hear of its entities, though it can run. */
export function planWarnings(catalog: Catalog, options: CaptureOptions): string[] {
  const all = [...catalog.entities.values()].map(({ rules }) => rules);
  return unusedNames(all, options);
}

/** The names in the module's lists that match nothing. Several applications may share one list. */
function unusedNames(all: readonly EntityRules[], options: CaptureOptions): string[] {
  const entities = all.flatMap(({ type, metadata }) => [
    type,
    metadata.name,
    metadata.tableName,
    metadata.tablePath,
  ]);
  const fields = all.flatMap(({ metadata }) => [
    ...metadata.columns.flatMap(namesOf),
    ...metadata.relations.map((relation) => relation.propertyPath),
  ]);
  const unusedIn = (option: 'excludeEntities' | 'excludeFields', known: string[]): string[] =>
    (options[option] ?? []).filter((name) => !known.includes(name)).map((name) => `"${name}" in ${option}`);
  const unused = [...unusedIn('excludeEntities', entities), ...unusedIn('excludeFields', fields)];
  return unused.length
    ? [`No entity or field has the name ${unused.join(', or ')}. Check the spelling.`]
    : [];
}
