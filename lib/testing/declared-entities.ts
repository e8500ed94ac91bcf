import { getMetadataArgsStorage } from 'typeorm';
import type { EntitySchema } from 'typeorm';
import type { AuditedOptions } from '../capture/plan/audited-options.js';
import { declaredOptions, markedProperties, type FieldMark } from '../capture/plan/audited.decorator.js';
import type { CaptureOptions } from '../capture/plan/entity-rules.js';
import { isRecord } from '../entry/checks.js';
import { AuditInputError } from '../entry/errors.js';
import { columnJudge, type Verdict } from '../recording/pipeline/secret-columns.js';
import { plainId, type EntityFinder, type SubjectKind } from '../recording/pipeline/subject.js';

/** What the decorators or the schema of an entity say, without a driver to build its metadata. */
interface Declared {
  target: unknown;
  name: string;
  tableName: string | undefined;
  columns: { property: string; name: string | undefined; primary: boolean; select: boolean }[];
}

function ofClass(target: unknown): Declared | undefined {
  const storage = getMetadataArgsStorage();
  const table = storage.tables.find((each) => each.target === target);
  if (!table || typeof target !== 'function') return undefined;
  const inherits = (owner: unknown): boolean =>
    owner === target || (typeof owner === 'function' && target.prototype instanceof owner);
  const columns = storage.columns
    .filter((column) => inherits(column.target))
    .map(({ propertyName, options }) => column(propertyName, options));
  return { target, name: target.name, tableName: table.name, columns };
}

function ofSchema(target: unknown): Declared | undefined {
  if (!isRecord(target) || !isRecord(target.options) || !isRecord(target.options.columns)) return undefined;
  const { name, tableName, columns } = (target as unknown as EntitySchema).options;
  return {
    target,
    name,
    tableName,
    columns: Object.entries(columns).map(([key, options]) => column(key, options ?? {})),
  };
}

function column(
  property: string,
  options: { name?: string; primary?: boolean; select?: boolean },
): Declared['columns'][0] {
  return {
    property,
    name: options.name,
    primary: options.primary === true,
    select: options.select !== false,
  };
}

function entityId({ name, columns }: Declared, id: unknown): string {
  const keys = [...new Set(columns.filter(({ primary }) => primary).map(({ property }) => property))];
  const isMap =
    isRecord(id) &&
    (keys.some((key) => key in id) || Object.prototype.toString.call(id) === '[object Object]');
  if (!isMap) return plainId(Array.isArray(id) && id.length === 1 ? id[0] : id);
  const absent = keys.find((key) => id[key] === undefined || id[key] === null);
  if (absent) {
    throw new AuditInputError(
      `The ${name} has no "${absent}". Save it first, or give every part of its key: ${keys.join(', ')}.`,
    );
  }
  return plainId(keys.length === 1 ? id[keys[0]!] : keys.map((key) => id[key]));
}

function kindOf(entity: Declared, module: CaptureOptions): SubjectKind {
  const { target, columns } = entity;
  const declared = declaredOptions(target);
  const listed = (module.entities ?? []).filter(
    (each) => each.entity === target || each.entity === entity.name,
  );
  const layers: AuditedOptions[] = [...declared.map(({ options }) => options), ...listed];
  const options = Object.assign({}, ...layers) as AuditedOptions;
  const named = [...declared.filter(({ own }) => own).map((layer) => layer.options), ...listed];
  const type = named.findLast(({ name }) => name)?.name ?? entity.name;

  const properties = (names: readonly string[]): string[] => [
    ...names,
    ...columns.filter(({ name }) => name && names.includes(name)).map(({ property }) => property),
  ];
  const marked = (mark: FieldMark): string[] =>
    properties([...layers.flatMap((layer) => layer[mark] ?? []), ...markedProperties(target, mark)]);
  const withOwners = (paths: string[]): Set<string> =>
    new Set(paths.flatMap((path) => [path, path.split('.')[0]!]));
  const included = options.include && properties(options.include);
  const left = columns
    .map(({ property }) => property)
    .filter((property) => included && !included.includes(property));
  const hidden = columns.filter(({ select }) => !select).map(({ property }) => property);
  const verdicts = columnJudge(module.redact)(
    [type, entity.name, entity.tableName ?? type],
    columns.map(({ property, name, primary }) => ({
      key: property,
      databaseName: name ?? property,
      holds: 'text',
      isKey: primary,
    })),
  );
  const judged = (verdict: Verdict): string[] =>
    columns.filter((_, at) => verdicts[at] === verdict).map(({ property }) => property);
  return {
    type,
    types: [type],
    rules: {
      chained: options.chain ?? true,
      masked: withOwners([...marked('mask'), ...hidden, ...judged('secret')]),
      harmless: new Set(judged('harmless')),
      personal: withOwners(marked('personal')),
    },
    excluded: new Set([...marked('exclude'), ...properties(module.excludeFields ?? []), ...left]),
    silenced: [type, entity.name, entity.tableName].some(
      (name) => name && module.excludeEntities?.includes(name),
    ),
    shapers: { customLogger: options.customLogger },
    entityIdFor: (id) => entityId(entity, id),
  };
}

/** Finds entities by what is declared on them, for tests that have no data source. */
export function declaredEntities(module: CaptureOptions): EntityFinder {
  const declaredAs = (target: unknown): Declared | undefined => ofClass(target) ?? ofSchema(target);
  return (type) => {
    if (typeof type !== 'string') {
      const entity = declaredAs(type);
      return entity && kindOf(entity, module);
    }
    const targets = [
      ...(module.entities ?? []).map(({ entity }) => entity),
      ...getMetadataArgsStorage().tables.map(({ target }) => target),
    ];
    for (const entity of targets.map(declaredAs)) {
      const kind = entity && kindOf(entity, module);
      if (kind && [kind.type, entity.name, entity.tableName].includes(type)) return kind;
    }
    return undefined;
  };
}
