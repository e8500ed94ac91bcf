import type { Catalog } from '../capture/plan/catalog.js';
import { AuditInputError } from '../entry/errors.js';
import { addTo } from '../entry/grouping.js';
import { ENTITY_ID_LENGTH, NAME_LENGTH, fitText } from '../entry/text.js';
import type { AuditConditions, AuditCriteria, TenantOptions } from '../query/criteria.js';
import type { Database } from '../storage/database.js';
import type { Connection } from '../storage/dialect.js';
import type { Term } from '../storage/search/entry-search.js';
import { raw, sql, type Sql } from '../storage/sql.js';
import { combine, equalsAny, ofTypes } from '../storage/tables/conditions.js';
import { ParentTable, amongIds, inParts, type ParentRow } from '../storage/tables/parent-table.js';
import type { HistoryParts } from './workspace.js';

/** Entry ids, both included. */
type Span = readonly [first: bigint, last: bigint];

/** As much of an entry as it takes to place it. */
interface Step {
  id: bigint;
  digest: string;
}

/** A record, and while it has belonged to the one that is asked about. */
interface Member {
  type: string;
  key: string;
  spans: Span[];
}

const END = 2n ** 63n;
const ALWAYS: Span = [0n, END];

function overlap(some: readonly Span[], others: readonly Span[]): Span[] {
  return some.flatMap(([first, last]) =>
    others
      .map(([start, end]): Span => [first > start ? first : start, last < end ? last : end])
      .filter(([start, end]) => start <= end),
  );
}

/**
 * When a child was under a parent, from the rows of one of its relations. An entry that has none, such as
 * an event, is where the child was then. A deleted child stays, since a cascade may reach its own children later.
 */
function tenure(
  steps: readonly Step[],
  rows: readonly ParentRow[],
  isParent: (row: ParentRow) => boolean,
): Span[] {
  const byDigest = new Map<string | null, ParentRow[]>();
  for (const row of rows) addTo(byDigest, row.digest, row);
  const marked = steps.filter(({ digest }) => byDigest.has(digest));
  if (!marked.length) return byDigest.get(null)?.some(isParent) ? [ALWAYS] : [];
  const spans: Span[] = [];
  let start: bigint | undefined;
  for (const step of marked) {
    const sides = byDigest
      .get(step.digest)!
      .filter(isParent)
      .map(({ side }) => side);
    const [before, after] = [sides.some((side) => side !== 'new'), sides.some((side) => side !== 'old')];
    if (start !== undefined && !after) spans.push([start, before ? step.id : step.id - 1n]);
    if (before || after) start ??= before && step === marked[0] ? 0n : step.id;
    if (after) continue;
    if (before && spans.at(-1)?.[1] !== step.id) spans.push([start!, step.id]);
    start = undefined;
  }
  return start === undefined ? spans : [...spans, [start, END]];
}

/** The types of all classes in an entity's table, which share their keys. */
export function kinTypes(catalog: Catalog, type: string): string[] {
  const entity = catalog.find(type);
  const table = entity && catalog.table(entity.rules.metadata.tablePath);
  return table ? table.entities.map(({ rules }) => fitText(rules.type, NAME_LENGTH)) : [type];
}

/** Finds the entries of a record's children, of theirs, and so on, a generation at a time and by index alone. */
export class Descendants {
  private readonly table: ParentTable;

  constructor(
    private readonly parts: { database: Database; catalog: Catalog },
    private readonly connection: Connection,
    /** Limits the entries that are read, as to a tenant. */
    private readonly bounds: readonly Sql[] = [],
  ) {
    this.table = new ParentTable(parts.database);
  }

  /** The ids of a record's own entries, and of those that were made while their record was below it. */
  async entryIds(types: readonly string[], entityId: string): Promise<string[]> {
    const key = fitText(entityId, ENTITY_ID_LENGTH);
    const own = (await this.stepsOf(types, [key], () => '')).get('') ?? [];
    const ids = new Set(own.map(({ id }) => id));
    if (!(await this.table.exists(this.connection))) return [...ids].map(String);
    // Records may be each other's parents. Spans only narrow on the way down, so the same ones come round.
    const met = new Set<string>();
    // One type stands for its kin, unless this is a tool that has no entities.
    const roots = new Set(types.map((type) => kinTypes(this.parts.catalog, type)[0]!));
    let generation: Member[] = [...roots].map((type) => ({ type, key, spans: [ALWAYS] }));
    while (generation.length) {
      const next: Member[] = [];
      for (const parents of inParts(generation)) {
        for (const { steps, ...child } of await this.childrenOf(parents)) {
          const { type, key, spans } = child;
          if (!spans.length || met.size === met.add(JSON.stringify([type, key, spans.join()])).size) continue;
          for (const { id } of steps)
            if (spans.some(([first, last]) => id >= first && id <= last)) ids.add(id);
          next.push(child);
        }
      }
      generation = next;
    }
    return [...ids].map(String);
  }

  private async childrenOf(parents: readonly Member[]): Promise<(Member & { steps: Step[] })[]> {
    const { connection, table } = this;
    const kin = new Map<string, string[]>();
    const kinOf = (type: string): string[] =>
      kin.get(type) ?? kin.set(type, kinTypes(this.parts.catalog, type)).get(type)!;
    const nameOf = (type: string, key: string | null): string => JSON.stringify([kinOf(type)[0], key]);
    const spansOf = new Map<string, Span[]>();
    for (const { type, key, spans } of parents)
      for (const span of spans) addTo(spansOf, nameOf(type, key), span);
    const parentTypes = [...new Set(parents.flatMap(({ type }) => kinOf(type)))];
    const found = (
      await table.under(
        connection,
        parentTypes,
        parents.map(({ key }) => key),
      )
    ).filter((row) => spansOf.has(nameOf(row.parentType, row.parentId)));
    const keys = found.map(({ childId }) => childId);
    const relationOf = (row: ParentRow): string => nameOf(row.childType, row.childId) + row.relation;
    const ties = new Map<string, ParentRow[]>();
    for (const row of await table.of(connection, keys)) addTo(ties, relationOf(row), row);
    const steps = await this.stepsOf(
      [...new Set(found.flatMap(({ childType }) => kinOf(childType)))],
      keys,
      nameOf,
    );
    const distinct = new Map(
      found.map((row) => [relationOf(row) + nameOf(row.parentType, row.parentId), row]),
    );
    return [...distinct.values()].map((row) => {
      const parent = nameOf(row.parentType, row.parentId);
      const own = steps.get(nameOf(row.childType, row.childId)) ?? [];
      const under = tenure(
        own,
        ties.get(relationOf(row)) ?? [],
        (each) => nameOf(each.parentType, each.parentId) === parent,
      );
      return {
        type: row.childType,
        key: row.childId,
        steps: own,
        spans: overlap(under, spansOf.get(parent)!),
      };
    });
  }

  /** The entries that gave, had or took away each key, oldest first. */
  private async stepsOf(
    types: readonly string[],
    keys: readonly string[],
    nameOf: (type: string, key: string) => string,
  ): Promise<Map<string, Step[]>> {
    const { dialect, tables } = this.parts.database;
    const steps = new Map<string, Step[]>();
    for (const part of inParts([...new Set(keys)])) {
      for (const [column, index] of [
        ['e.entity_id', 'record'],
        ['e.former_entity_id', 'former'],
      ] as const) {
        const among = equalsAny(raw(column), part, ENTITY_ID_LENGTH);
        // Named, the type or the tenant could draw the planner to an index that finds far more.
        const bounds = sql`CASE WHEN ${combine('AND', this.bounds)} THEN 1 END = 1`;
        const where = combine('AND', [among, bounds, ...(index === 'record' ? [ofTypes(types)] : [])]);
        const rows = await this.connection.rows(sql`
          SELECT e.id, e.digest, e.entity_type, ${raw(column)}
          FROM ${tables.logs} e ${dialect.forceIndex(`${tables.prefix}logs_${index}`)} WHERE ${where}`);
        for (const [id, digest, type, key] of rows) {
          if (types.includes(String(type)))
            addTo(steps, nameOf(String(type), String(key)), { id: BigInt(id!), digest: String(digest) });
        }
      }
    }
    for (const all of steps.values()) all.sort((a, b) => Number(a.id - b.id));
    return steps;
  }
}

/**
 * Takes the records that are asked for with their children out of the criteria. What stands for them
 * has to be read first, and is read once, so that all pages of a stream agree.
 */
export function splitFamilies(
  parts: HistoryParts,
  criteria: AuditCriteria,
  tenantBounds: (where: TenantOptions[]) => Sql[],
): { rest: AuditCriteria; families?: (connection: Connection) => Promise<Term[]> } {
  const all: AuditConditions[] = [criteria, criteria.where ?? []].flat();
  const records = all
    .filter(({ children }) => children)
    .map(({ entityType, entityId }) => {
      const [type, another] = [entityType ?? []].flat();
      if (type === undefined || another !== undefined || entityId === undefined || entityId === null)
        throw new AuditInputError(
          '"children" is for one record. Give one entityType and an entityId with it.',
        );
      return parts.subjects.locate(type, entityId);
    });
  if (!records.length) return { rest: criteria };
  const [own, ...where] = all.map((part) =>
    part.children ? { ...part, entityType: undefined, entityId: undefined } : part,
  );
  const bounds = tenantBounds(all.map(({ tenantId }) => ({ tenantId })));
  let terms: Term[] | undefined;
  const families = async (connection: Connection): Promise<Term[]> => {
    if (terms) return terms;
    const found: Term[] = [];
    for (const { types, entityId } of records) {
      const ids = await new Descendants(parts, connection, bounds).entryIds(types, entityId!);
      found.push({ sql: amongIds(ids), index: 'narrow' });
    }
    return (terms = found);
  };
  return { rest: { ...own, where }, families };
}
