import { dataSourceOf } from '../../storage/database.js';
import type { Catalog } from './catalog.js';
import { columnKind, typeName, type ColumnMetadata } from './column-kind.js';
import type { CaptureOptions, EntityRules } from './entity-rules.js';
import { fieldKey, namesOf } from './field-keys.js';
import { namesakes, tablesOf } from './namesakes.js';

/** What an application should hear of its entities, though it can run. */
export function planWarnings(catalog: Catalog, options: CaptureOptions): string[] {
  return [...entityWarnings(catalog, options), ...doubtfulWarning(doubtfulColumns(catalog))];
}

/** Those that are not about secrets. */
export function entityWarnings(catalog: Catalog, options: CaptureOptions): string[] {
  const all = [...catalog.entities.values()].map(({ rules }) => rules);
  return [
    ...unusedNames(all, options),
    ...namesakes(all).flatMap(namesakeWarning),
    ...mangledNames(all),
    ...all.filter(({ lacksKey }) => lacksKey).map(keylessWarning),
    ...all.filter(({ audited }) => audited).flatMap(keyWarnings),
  ];
}

/** The fields of audited entities that are recorded in clear, though their names may mean a secret. */
export function doubtfulColumns(catalog: Catalog): { entityType: string; field: string }[] {
  return [...catalog.entities.values()]
    .filter(({ rules }) => rules.audited)
    .flatMap(({ rules }) => [...rules.doubtful].map((field) => ({ entityType: rules.wantedType, field })));
}

function doubtfulWarning(columns: ReturnType<typeof doubtfulColumns>): string[] {
  if (!columns.length) return [];
  const names = columns.map(({ entityType, field }) => `${entityType}.${field}`);
  return [
    `These fields are recorded in clear, and may hold secrets: ${names.join(', ')}. Mark each with @AuditMask(), or list it in redact.harmless.`,
  ];
}

/** What `entityId` does to a key: it shows all of it, and times to the millisecond. */
function keyWarnings({ type, metadata, masked }: EntityRules): string[] {
  const keys = metadata.primaryColumns;
  const isFine = (column: ColumnMetadata): boolean =>
    (column.isCreateDate || typeof column.default === 'function') &&
    (column.precision ?? 6) > 3 &&
    columnKind(typeName(column, dataSourceOf(metadata))) === 'instant';
  const secret = keys.find((column) => masked.has(fieldKey(column)));
  const fine = keys.some(({ isGenerated }) => isGenerated) ? undefined : keys.find(isFine);
  return [
    secret &&
      `${type}.${fieldKey(secret)} is masked, and is part of the primary key, so entries show it in entityId. Give ${type} another key, or do not audit it.`,
    fine &&
      `Rows of ${type} whose "${fieldKey(fine)}" differs by less than a millisecond would share an entityId. Give that column precision: 3, or the key a generated part.`,
  ].filter((warning) => warning !== undefined);
}

function keylessWarning({ type }: EntityRules): string {
  return `Writes through the view ${type} are not recorded in spite of @Audited(), because it has no key. Mark the columns that identify a row with @PrimaryColumn().`;
}

function namesakeWarning(group: EntityRules[]): string[] {
  if (group.every(({ silenced }) => silenced)) return [];
  const doubt = group.find((rules) => rules.doubt)?.doubt;
  if (doubt) return [`${doubt} Until then, restore() and anonymize() refuse them.`];
  const types = group.map(({ type }) => type).join(' and ');
  return [
    `The entities of ${tablesOf(group)} are all called ${group[0]!.wantedType}, so their entries have the types ${types}. Choose names with @Audited({ name }); older entries belong to the one that is given "${group[0]!.wantedType}".`,
  ];
}

/** What minifiers make: one or two characters, or three that spell no word, or a name with a `$` or a leading `_`. */
const MANGLED = /^(?:.{0,2}|(?![A-Z][a-z]{2}|[A-Z]{3}|[A-Z]\d[A-Z]).{3}|_.*|.*\$.*)$/;

function mangledNames(all: readonly EntityRules[]): string[] {
  const mangled = all.filter(
    ({ audited, isNamed, metadata: { target, name, givenTableName } }) =>
      audited &&
      !isNamed &&
      typeof target === 'function' &&
      MANGLED.test(name) &&
      givenTableName?.toLowerCase() !== name.toLowerCase(),
  );
  return mangled.map(
    ({ metadata }) =>
      `The entity of "${metadata.tablePath}" is called "${metadata.name}", which looks minified. The next build may call it something else, and split its history. Give it @Audited({ name }), or keep class names.`,
  );
}

/** The names in the module's lists that match nothing. Several applications may share one list. */
function unusedNames(all: readonly EntityRules[], options: CaptureOptions): string[] {
  const entities = all.flatMap(({ type, metadata }) => [
    type,
    metadata.name,
    metadata.tableName,
    metadata.tablePath,
  ]);
  const fields = all.flatMap(({ metadata, columns }) => [
    ...columns.flatMap(namesOf),
    ...metadata.relations.map((relation) => relation.propertyPath),
  ]);
  const unusedIn = (option: 'excludeEntities' | 'excludeFields', known: string[]): string[] =>
    (options[option] ?? []).filter((name) => !known.includes(name)).map((name) => `"${name}" in ${option}`);
  const unused = [...unusedIn('excludeEntities', entities), ...unusedIn('excludeFields', fields)];
  return unused.length
    ? [`No entity or field has the name ${unused.join(', or ')}. Check the spelling.`]
    : [];
}
