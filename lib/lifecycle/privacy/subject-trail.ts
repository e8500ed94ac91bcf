import type { Catalog } from '../../capture/plan/catalog.js';
import { rootOf } from '../../capture/plan/entity-rules.js';
import { idText } from '../../context/actor.js';
import type { StoredEntry } from '../../entry/entry-row.js';
import { AuditInputError } from '../../entry/errors.js';
import { ENTITY_ID_LENGTH, NAME_LENGTH, fitText } from '../../entry/text.js';
import type { Tenancy } from '../../history/tenancy.js';
import type { Tenants } from '../../history/tenant-place.js';
import { refuseDoubt, type Location, type Subjects } from '../../recording/pipeline/subject.js';
import type { Database } from '../../storage/database.js';
import type { Connection } from '../../storage/dialect.js';
import type { Sql } from '../../storage/sql.js';
import { EraseQueries, type KeyMove } from '../../storage/tables/erase-queries.js';
import type { DataSubject } from './privacy-options.js';

export type FieldTest = (key: string) => boolean;

/** A subject in the terms of entries. */
export interface Person {
  types: string[];
  /** The classes above it in the same table. An event may name the record by one of these. */
  parentTypes: string[];
  entityId: string | null;
  userId: string | null;
  /** Whether a field is personal today, by any name that it has had. Undefined if none is. */
  isPersonal: FieldTest | undefined;
  /** The type that its entity has had in common with a namesake. */
  sharedType: string | undefined;
  /** The tenants that the call was given. */
  tenants?: Tenants | undefined;
  /** Without those, the only tenant that the person's entries have. */
  owner?: string | null | undefined;
  /** Whose the record is. */
  tenancy?: Tenancy | undefined;
  /** Keeps what the user did to those tenants. */
  actorBounds?: Sql[];
}

/** The entry ids during which one record had a key: from `start` up to, and without, `end`. */
interface Tenure {
  start: bigint;
  end: bigint;
}

/**
 * Whose a deleted row was, if another has its key now. It may be the same person's, and has no other
 * key to be found by, so erasure takes it for theirs. An export takes it for someone else's.
 */
type DeletedRows = 'own' | 'foreign';

const NO_END = 2n ** 63n;

export function personOf(
  parts: { subjects: Subjects; catalog: Catalog },
  { entity, id, userId }: DataSubject,
  method: string,
): Person {
  const record: Location =
    entity === undefined ? { types: [], entityId: null } : parts.subjects.locate(entity, id);
  refuseDoubt(record, method);
  const user = idText(userId);
  if (entity === undefined && id !== undefined) {
    throw new AuditInputError(`${method}() was given an id and no entity. Name the entity too.`);
  }
  if (entity !== undefined && record.entityId === null) {
    throw new AuditInputError(`${method}() was given an entity and no id. Give the id of the record too.`);
  }
  if (entity === undefined && !user) {
    throw new AuditInputError(
      `${method}() needs to know whose data is meant. Give entity and id, userId, or both.`,
    );
  }
  const rules = record.types.length ? parts.catalog.find(record.types[0])?.rules : undefined;
  const parentTypes = (rules?.metadata.inheritanceTree ?? []).flatMap((target) => {
    const parent = parts.catalog.find(target)?.rules;
    const isAbove = parent && parent !== rules && parent.metadata.tablePath === rules!.metadata.tablePath;
    return isAbove ? [parent.type] : [];
  });
  const { entityId } = record;
  // The rows of an entity that is not audited may be recorded as another one in its table.
  const table = rules && !rules.audited ? parts.catalog.table(rules.metadata.tablePath) : undefined;
  const hosts = (table?.entities ?? [])
    .map((each) => each.rules)
    .filter((other) => other.audited && rootOf(other.metadata) !== rootOf(rules!.metadata));
  const types = [...record.types, ...hosts.map(({ type }) => type)];
  const isPersonal = personalTest(parts.catalog, types);
  return { types, parentTypes, entityId, userId: user, isPersonal, sharedType: rules?.sharedType };
}

export function personalTest(catalog: Catalog, types: readonly string[]): FieldTest | undefined {
  const all = types
    .flatMap((type) => catalog.find(type)?.rules ?? [])
    .filter(({ personal }) => personal.size);
  return all.length ? (key) => all.some((rules) => rules.personal.has(rules.currentName(key))) : undefined;
}

/** Which entries are about a person: those on their record under any key it has had, and those they made. */
export class SubjectTrail {
  readonly isPersonal: FieldTest | undefined;
  private readonly tenures = new Map<string, Tenure[]>();
  private readonly types: string[];
  private readonly parentTypes: string[];
  private readonly userId: string | null;

  private constructor(
    private readonly queries: EraseQueries,
    { types, parentTypes, userId, isPersonal }: Person,
  ) {
    this.isPersonal = isPersonal;
    this.types = types.map((type) => fitText(type, NAME_LENGTH));
    this.parentTypes = parentTypes.map((type) => fitText(type, NAME_LENGTH));
    this.userId = userId === null ? null : fitText(userId, NAME_LENGTH);
  }

  static async find(
    parts: { database: Database },
    connection: Connection,
    person: Person,
    deleted: DeletedRows,
  ): Promise<SubjectTrail> {
    const bounds = { record: person.tenancy?.bounds, actor: person.actorBounds };
    const found = new SubjectTrail(new EraseQueries(parts.database, bounds), person);
    if (person.entityId !== null)
      await found.follow(connection, fitText(person.entityId, ENTITY_ID_LENGTH), deleted);
    return found;
  }

  /** Matches all of the person's entries, and those of other records that have had one of the keys. */
  get where(): Sql {
    return this.queries.about([...this.types, ...this.parentTypes], [...this.tenures.keys()], this.userId);
  }

  isOnRecord({ id, row }: StoredEntry): boolean {
    // A change names the row's own class, so one of a parent is that of another row.
    const isByParent = row.kind !== 'change' && this.parentTypes.includes(row.entityType!);
    if (row.kind === 'system' || !(isByParent || this.types.includes(row.entityType!))) return false;
    return this.tenures.get(row.entityId!)?.some((tenure) => covers(tenure, id)) ?? false;
  }

  isActor({ userId, impersonatorId }: { userId: string | null; impersonatorId: string | null }): boolean {
    return this.isUser(userId) || this.isUser(impersonatorId);
  }

  isUser(id: string | null): boolean {
    return id !== null && id === this.userId;
  }

  /** Whoever acts on a person's record without being signed in is most likely that person, signing up. */
  ownsAddress(entry: StoredEntry): boolean {
    return this.isActor(entry.row) || (entry.row.userId === null && this.isOnRecord(entry));
  }

  private async follow(connection: Connection, current: string, deleted: DeletedRows): Promise<void> {
    const known = new Map<string, KeyMove[]>();
    const open = [{ key: current, at: String(NO_END - 1n) }];
    for (const { key, at } of open) {
      const held = this.tenures.get(key) ?? [];
      if (held.some((tenure) => covers(tenure, at))) continue;
      const moves = known.get(key) ?? (await this.queries.moves(connection, this.types, key));
      known.set(key, moves);
      const tenure = tenureAt(key, moves, BigInt(at), deleted);
      this.tenures.set(key, [...held, tenure]);
      for (const { id, from, to } of moves) {
        if (to === key && from !== null && covers(tenure, id)) open.push({ key: from, at: id });
      }
    }
  }
}

function covers({ start, end }: Tenure, entryId: string): boolean {
  return BigInt(entryId) >= start && BigInt(entryId) < end;
}

/** A key changes hands when one record has left it and another arrives. */
function tenureAt(key: string, moves: readonly KeyMove[], at: bigint, deleted: DeletedRows): Tenure {
  let start = -NO_END;
  let last: KeyMove | undefined;
  for (const move of moves) {
    const isVacant = last !== undefined && last.to !== key;
    const isReturn = last?.to === null && (deleted === 'own' || (move.from === null && move.isRestore));
    if (move.to === key && isVacant && !isReturn) {
      if (BigInt(move.id) > at) return { start, end: BigInt(move.id) };
      start = BigInt(move.id);
    }
    last = move;
  }
  return { start, end: NO_END };
}
