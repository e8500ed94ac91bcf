import type { Database, Work } from '../storage/database.js';
import { inSchema } from '../storage/search/tenant-conditions.js';
import { sql } from '../storage/sql.js';
import { ofEntityId, ofTypes } from '../storage/tables/conditions.js';
import type { Change } from './change-facts.js';
import { quotedPath, type Row } from './plan/table-plan.js';

/** A change, and the tenant's schema that it was made in. */
export interface PlacedChange {
  change: Change;
  schema: string | null;
}

/** A many-to-many table has no tenant column, so a link takes the tenant of its record. */
export class LinkOwners {
  private readonly known = new Map<string, string | null>();

  /** `isLate`: the rows may have changed again since, so the entries so far know better. */
  constructor(
    private readonly database: Database,
    private readonly read: <T>(work: Work<T>) => Promise<T>,
    private readonly isLate: boolean,
  ) {}

  /** Gives each link its tenant. The changes are in the order in which they were made. */
  async complete(all: readonly PlacedChange[]): Promise<void> {
    const concerned = all.filter(({ change }) => LinkOwners.concerns(change));
    const next = new Map<string, string | null>();
    for (const placed of concerned.toReversed()) {
      if (placed.change.tenantId !== undefined) next.set(nameOf(placed), placed.change.tenantId);
    }
    for (const placed of concerned) {
      const { change } = placed;
      const name = nameOf(placed);
      if (change.tenantId === undefined) {
        const nearest = this.known.has(name) ? this.known : next;
        change.tenantId = nearest.has(name) ? nearest.get(name) : await this.lookUp(placed);
      }
      this.known.set(name, change.tenantId ?? null);
    }
  }

  static concerns({ entity }: Change): boolean {
    return entity.tenant !== undefined && entity.rules.metadata.manyToManyRelations.length > 0;
  }

  private async lookUp(placed: PlacedChange): Promise<string | null> {
    if (this.isLate) return (await this.ofTrail(placed)) ?? (await this.ofRow(placed)) ?? null;
    const tenantId = await this.ofRow(placed);
    return tenantId === undefined ? this.ofTrail(placed) : tenantId;
  }

  private async ofRow({ change: { entity, key }, schema }: PlacedChange): Promise<string | null | undefined> {
    if (!key) return undefined;
    const { dialect } = this.database;
    const { column, at } = entity.tenant!;
    const { metadata } = entity.rules;
    const path =
      schema === null
        ? quotedPath(metadata, dialect)
        : `${dialect.quote(schema)}.${dialect.quote(metadata.tableName)}`;
    const where = entity.keyFields.map(
      (field, index) => `${field.column.name} = ${field.column.literal(key[index]!)}`,
    );
    const row: Row = [];
    await this.read((connection) =>
      connection.each(
        `SELECT ${column.read()} FROM ${path} WHERE ${where.join(' AND ')}`,
        [],
        ([cell]) => (row[at] = cell!),
      ),
    );
    return entity.tenantOf(row);
  }

  private async ofTrail({ change: { facts }, schema }: PlacedChange): Promise<string | null> {
    const { database } = this;
    const [row] = await this.read((connection) =>
      connection.rows(sql`
        SELECT e.tenant_id FROM ${database.tables.logs} e
        WHERE ${ofTypes([facts.entityType!])} AND ${ofEntityId(facts.entityId!)} AND e.kind = 'change' AND e.event <> 'read'
          AND ${inSchema(database, schema)} ORDER BY e.id DESC LIMIT 1`),
    );
    return (row?.[0] as string | null | undefined) ?? null;
  }
}

function nameOf({ change: { entity, facts }, schema }: PlacedChange): string {
  return JSON.stringify([schema, entity.rules.metadata.tablePath, facts.entityId]);
}
