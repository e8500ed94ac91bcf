import type { Catalog } from '../../capture/plan/catalog.js';
import type { EntryRow } from '../../entry/entry-row.js';
import type { Keyring } from '../../entry/keyring.js';
import { ENTITY_ID_LENGTH, NAME_LENGTH, fitText } from '../../entry/text.js';
import { Descendants, kinTypes } from '../../history/descendants.js';
import type { Database } from '../../storage/database.js';
import type { Connection } from '../../storage/dialect.js';
import { inSchema, ofTenants } from '../../storage/search/tenant-conditions.js';
import { TenantQueries } from '../../storage/search/tenant-queries.js';
import { distinct } from '../../history/tenant-place.js';
import { raw, sql, type Sql } from '../../storage/sql.js';
import { equalsAny, ofTypes } from '../../storage/tables/conditions.js';
import type { EntryTable } from '../../storage/tables/entry-table.js';
import { ParentTable, amongIds, inParts } from '../../storage/tables/parent-table.js';
import { readHolds } from './hold-ledger.js';

/** As much of an entry as it takes to tell whether it is held. */
type Traits = Pick<EntryRow, 'entityType' | 'entityId' | 'userId' | 'impersonatorId' | 'tenantId'>;

export interface HoldParts {
  database: Database;
  entries: EntryTable;
  keyring: Keyring;
  catalog: Catalog;
}

/** A hold in the terms in which entries are stored. */
interface Reach {
  types: string[];
  /** Every key that the record has had or been given. */
  keys: Set<string> | undefined;
  children: boolean;
  /** The entries of its descendants. */
  below: Set<string>;
  userId: string | null;
  tenantId: string | null;
}

const stored = (name: string | null): string | null => (name === null ? null : fitText(name, NAME_LENGTH));

/**
 * The types that a hold is on, as far as this process knows the entities: the one that placed it may not have.
 * A record's events may name it by any class of its table.
 */
export function heldTypes(catalog: Catalog, types: readonly string[], entityId: string | null): string[] {
  const related = (type: string): string[] => {
    if (entityId !== null) return kinTypes(catalog, type);
    const metadata = catalog.find(type)?.rules.metadata;
    return (metadata ? [metadata, ...metadata.childEntityMetadatas] : []).flatMap(
      (each) => catalog.entities.get(each)?.rules.type ?? [],
    );
  };
  return [...new Set([...types, ...types.flatMap(related)].map((type) => stored(type)!))];
}

function reaches({ types, keys, below, userId, tenantId }: Reach, id: string, entry: Traits): boolean {
  // An entry that names no tenant, as a job's may not, could be this one's.
  const mayBeTenants = entry.tenantId === null && (keys !== undefined || userId !== null);
  if (tenantId !== null && entry.tenantId !== tenantId && !mayBeTenants) return false;
  if (!types.length && userId === null) return true;
  if (userId !== null && (entry.userId === userId || entry.impersonatorId === userId)) return true;
  return below.has(id) || (types.includes(entry.entityType!) && (keys?.has(entry.entityId!) ?? true));
}

/** Which entries the holds keep. Read under the head's lock, it is right until that is let go: holds are placed under it too. */
export class HeldEntries {
  private constructor(
    private readonly database: Database,
    private readonly all: readonly Reach[],
  ) {}

  static async read(parts: HoldParts, connection: Connection): Promise<HeldEntries> {
    const all: Reach[] = [];
    for (const hold of await readHolds(parts, connection)) {
      const { entityId, children } = hold;
      // MySQL hides a table from a user who has no right to it.
      const isUnclear =
        hold.isDamaged || (children && !(await new ParentTable(parts.database).exists(connection)));
      const types = heldTypes(parts.catalog, hold.types, entityId);
      const keys = entityId === null ? undefined : new Set([fitText(entityId, ENTITY_ID_LENGTH)]);
      const reach = {
        types,
        keys,
        children,
        below: new Set<string>(),
        userId: stored(hold.userId),
        tenantId: stored(hold.tenantId),
      };
      all.push(isUnclear ? { ...reach, children: false, types: [], userId: null, tenantId: null } : reach);
    }
    await followKeys(parts.database, connection, all);
    for (const reach of all) if (reach.children) await findBelow(parts, connection, reach);
    return new HeldEntries(parts.database, all);
  }

  has(id: string, entry: Traits): boolean {
    return this.all.some((reach) => reaches(reach, id, entry));
  }

  async among(connection: Connection, ids: readonly string[]): Promise<Set<string>> {
    if (!this.all.length) return new Set();
    const rows = await connection.rows(sql`
      SELECT e.id, e.entity_type, e.entity_id, e.user_id, e.impersonator_id, e.tenant_id
      FROM ${this.database.tables.logs} e WHERE ${amongIds(ids)}`);
    const held = rows.filter(([id, entityType, entityId, userId, impersonatorId, tenantId]) =>
      this.has(String(id), { entityType, entityId, userId, impersonatorId, tenantId } as Traits),
    );
    return new Set(held.map(([id]) => String(id)));
  }
}

/** Tenants may have children with equal ids, whose moves must not be taken for each other's. So each is followed alone too. */
async function findBelow(
  parts: HoldParts,
  connection: Connection,
  { types, keys, below, tenantId }: Reach,
): Promise<void> {
  const { database } = parts;
  for (const key of keys ?? []) {
    const all = await new TenantQueries(database, connection).groups(
      sql`${ofTypes(types)} AND ${equalsAny(raw('e.entity_id'), [key], ENTITY_ID_LENGTH)}`,
    );
    const groups = all.filter((group) => tenantId === null || group.tenantId === tenantId);
    const views = [
      [],
      ...distinct([tenantId, ...groups.map((group) => group.tenantId)]).map((id) => [ofTenants([id, null])]),
      ...distinct(groups.map(({ schema }) => schema)).map((schema) => [
        sql`e.kind <> 'change' OR ${inSchema(database, schema)}`,
      ]),
    ];
    for (const bounds of views)
      for (const id of await new Descendants(parts, connection, bounds).entryIds(types, key)) below.add(id);
  }
}

/** A record stays held through a change of its key, either way in time. */
async function followKeys(
  { tables }: Database,
  connection: Connection,
  all: readonly Reach[],
): Promise<void> {
  const records = all.filter(({ keys, types }) => keys && types.length);
  const ofRecords = ofTypes(records.flatMap(({ types }) => types));
  for (let open = records.flatMap(({ keys }) => [...keys!]); open.length;) {
    const next: string[] = [];
    for (const part of inParts(open)) {
      const select = sql`SELECT e.entity_type, e.entity_id, e.former_entity_id FROM ${tables.logs} e`;
      const among = (column: string): Sql => equalsAny(raw(column), part, ENTITY_ID_LENGTH);
      const moves = await connection.rows(sql`
        ${select} WHERE ${among('e.former_entity_id')}
        UNION ${select} WHERE ${ofRecords} AND ${among('e.entity_id')} AND e.former_entity_id IS NOT NULL`);
      for (const [type, ...ends] of moves as string[][]) {
        for (const { types, keys } of records) {
          if (!types.includes(type!) || !ends.some((key) => keys!.has(key))) continue;
          for (const key of ends) if (keys!.size < keys!.add(key).size) next.push(key);
        }
      }
    }
    open = next;
  }
}
