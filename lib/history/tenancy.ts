import type { Catalog } from '../capture/plan/catalog.js';
import type { Row } from '../capture/plan/table-plan.js';
import { AuditInputError } from '../entry/errors.js';
import { ENTITY_ID_LENGTH, fitText } from '../entry/text.js';
import type { Recorder, Stamp } from '../recording/pipeline/recorder.js';
import type { Database } from '../storage/database.js';
import type { Connection } from '../storage/dialect.js';
import { inSchema, ofTenants } from '../storage/search/tenant-conditions.js';
import { TenantQueries, type TenantGroup } from '../storage/search/tenant-queries.js';
import type { Sql } from '../storage/sql.js';
import { combine, ofTypes } from '../storage/tables/conditions.js';
import {
  distinct,
  findPlace,
  severalTenants,
  tenantsOf,
  type TenantPlace,
  type TenantQuestion,
  type Tenants,
} from './tenant-place.js';

export interface TenancyParts {
  database: Database;
  catalog: Catalog;
  recorder: Recorder;
}

/**
 * Keeps one call to the entries and the rows of the tenant that it is for.
 *
 * `TenantSchemas` says which PostgreSQL schemas are tenants', and a write returns its table's schema with
 * its rows. A call that relates entries to rows first finds its `Tenancy`, which gives the bounds on
 * entries, the schema to work in, and the rows that are the tenant's. In `wiring/`, a `Host` gives each
 * request its trail, and `Attachments` holds those that `AuditRegistry` adds.
 */
export class Tenancy {
  /** As the call gave them. */
  readonly tenants: Tenants | undefined;
  readonly schema: string | null;
  /** The entries that tell of the tenant's rows. */
  readonly bounds: Sql[];
  /** The tenant that the call was given, or else the only one that the record has had. */
  readonly tenantId: string | null | undefined;
  /** How many rows no column, schema or entry has given to any tenant. */
  unowned = 0;
  private readonly hasColumn: boolean;
  private isExclusive: boolean | undefined;

  private constructor(
    private readonly parts: TenancyParts,
    private readonly question: TenantQuestion,
    private readonly place: TenantPlace,
  ) {
    const { tenants, schema, groups } = place;
    [this.tenants, this.schema] = [tenants, schema];
    this.hasColumn = question.table?.entities.some(({ tenant }) => tenant) ?? false;
    const seen = distinct(
      groups.filter((group) => group.schema === schema || schema === null).map(({ tenantId }) => tenantId),
    );
    if (question.writes && !tenants && seen.length > 1 && (schema === null || this.hasColumn))
      throw severalTenants(question.call, `${question.types[0]} ${JSON.stringify(question.entityId)}`);
    const meant = tenants ?? seen;
    this.tenantId = meant.length === 1 ? meant[0] : undefined;
    this.bounds = schema === null ? this.usualBounds() : [this.schemaBounds(schema, seen)];
  }

  /** Throws if the call could mean the data of several tenants, and must not. */
  static async find(parts: TenancyParts, connection: Connection, question: TenantQuestion): Promise<Tenancy> {
    return new Tenancy(parts, question, await findPlace(parts, connection, question));
  }

  get isReachable(): boolean {
    return this.place.isReachable;
  }

  /** The table has rows of others too. */
  get sharesTable(): boolean {
    return this.tenants !== undefined && (this.hasColumn || this.schema === null);
  }

  /** The entries that have the tenant's id, and no others. */
  get strictBounds(): Sql[] {
    return this.tenants ? [...this.bounds, ofTenants(this.tenants)] : this.bounds;
  }

  /** With the changes that a job has made to the record in no tenant's name. Undefined if there are none. */
  get widerBounds(): Sql[] | undefined {
    const { tenants, schema } = this;
    const isUnseen = (group: TenantGroup): boolean =>
      group.isChange &&
      group.schema === schema &&
      !tenants!.includes(group.tenantId) &&
      (group.tenantId === null || !this.sharesTable);
    if (!tenants || !this.place.groups.some(isUnseen)) return undefined;
    return this.sharesTable ? [...this.inOwnSchema, ofTenants([...tenants, null])] : this.bounds;
  }

  /** For a call on the usual schema and no one tenant: the others that entries or an option show to be tenants'. */
  async otherSchemas(connection: Connection): Promise<Pick<TenantQuestion, 'schema' | 'tenantId'>[]> {
    const {
      database,
      catalog: { schemas },
    } = this.parts;
    const { copies } = this.place;
    if (this.tenants || this.schema !== null || !copies.length) return [];
    const groups = await new TenantQueries(database, connection).groups(ofTypes(this.question.types));
    return copies.flatMap((schema) => {
      const own = groups.filter((group) => group.schema === schema);
      if (!own.length && !schemas.isAssigned(schema)) return [];
      const [seen = null, another] = distinct(own.map(({ tenantId }) => tenantId)).filter(
        (id) => id !== schema,
      );
      const tenantId = schemas.tenantOf(schema, another === undefined ? seen : null);
      return { schema, tenantId: this.hasColumn ? undefined : tenantId };
    });
  }

  /** For a call that needs the tenant's table. */
  requireTable(): this {
    if (this.isReachable) return this;
    const { call, types } = this.question;
    if (!this.tenants && this.schema === null)
      throw new AuditInputError(
        `${call}() needs the option "tenantId": only tenants' schemas have a table of ${types[0]}.`,
      );
    throw new AuditInputError(
      `${call}() cannot reach that tenant's table of ${types[0]}: this data source works in another schema, or the tenant's is gone. Check "tenantId", or use the tenant's own data source.`,
    );
  }

  /** Runs `work` where the table's name means the tenant's table. */
  within<T>(connection: Connection, work: () => Promise<T>): Promise<T> {
    const { table } = this.question;
    if (this.schema === null || !table || table.schemas.of(table) !== undefined) return work();
    return table.dialect.schemas!.within(connection, this.schema, work);
  }

  /** Those of the rows, by `entityId`, that are the tenant's. */
  async ownRows(connection: Connection, rows: Map<string, Row>): Promise<Map<string, Row>> {
    const { hasColumn, tenantId } = this;
    // A row that has gone to another tenant unrecorded is not the one that the entries tell of.
    const tenants = this.tenants ?? (hasColumn && this.question.writes && tenantId ? [tenantId] : undefined);
    if (!tenants) return rows;
    const keys = new Set(await this.ownKeys(connection, [...rows.keys()]));
    const isOwn = (row: Row): boolean =>
      !hasColumn ||
      tenants.includes(tenantsOf(this.question.table!.entityOf(row).tenantOf(row) ?? null)![0]!);
    return new Map([...rows].filter(([key, row]) => keys.has(key) && isOwn(row)));
  }

  /** Where neither a column nor a schema tells, a record is that of the last tenant to have changed it. */
  async ownKeys(connection: Connection, keys: string[]): Promise<string[]> {
    const { tenants, tenantId } = this;
    if (!tenants || this.hasColumn || this.schema !== null || !keys.length) return keys;
    const { isOneOfMany, onlyTenant } = this.parts.catalog.schemas;
    if (onlyTenant !== undefined) return tenants.includes(onlyTenant) ? keys : [];
    const queries = new TenantQueries(this.parts.database, connection);
    // A database of its own has nothing but the tenant's.
    this.isExclusive ??=
      isOneOfMany && typeof tenantId === 'string' && !(await queries.hasOtherTenant(tenantId));
    if (this.isExclusive) return keys;
    const owners = await queries.owners(this.question.types, keys, this.inOwnSchema);
    return keys.filter((key) => {
      const owner = owners.get(fitText(key, ENTITY_ID_LENGTH)) ?? null;
      if (owner === null && !tenants.includes(null)) this.unowned++;
      return tenants.includes(owner);
    });
  }

  /** The tenant of what the call records, where neither a row nor an option says. */
  acting(inScope: string | null): string | null {
    if (this.tenantId === undefined) return inScope;
    return this.tenants ? this.tenantId : (inScope ?? this.tenantId);
  }

  /** The stamp for an entry about a row that names `owner`. */
  stamp(stamp: Stamp, owner: string | null | undefined): Stamp {
    return this.parts.catalog.schemas.stamp(
      { ...stamp, tenantId: this.acting(stamp.tenantId) },
      this.schema,
      owner,
    );
  }

  private get inOwnSchema(): Sql[] {
    const { database, catalog } = this.parts;
    return catalog.dialect.schemas ? [inSchema(database, this.schema)] : [];
  }

  private usualBounds(): Sql[] {
    const { tenants } = this;
    if (!tenants || (this.question.entityId === undefined && !this.hasColumn)) return this.inOwnSchema;
    const isOwn = ({ schema, tenantId }: TenantGroup): boolean =>
      schema === null && tenants.includes(tenantId);
    return [...this.inOwnSchema, ofTenants(this.withUnowned(tenants, isOwn))];
  }

  /** Events, and the changes that earlier versions have recorded, name no schema. Their tenant tells. */
  private schemaBounds(schema: string, seen: Tenants): Sql {
    const { database, catalog } = this.parts;
    const names = this.tenants ?? [catalog.schemas.tenantOf(schema, this.place.inScope), ...seen];
    const isOwn = (group: TenantGroup): boolean =>
      (group.schema === schema && !this.sharesTable) ||
      ((group.schema ?? schema) === schema && names.includes(group.tenantId));
    return combine('OR', [
      combine('AND', [inSchema(database, schema), ...(this.sharesTable ? [ofTenants(names)] : [])]),
      combine('AND', [inSchema(database, null), ofTenants(this.withUnowned(names, isOwn))]),
    ]);
  }

  /** Entries of no tenant are about the tenant's record if nobody else has had one with that key. */
  private withUnowned(names: Tenants, isOwn: (group: TenantGroup) => boolean): Tenants {
    const { groups } = this.place;
    const isRival = (group: TenantGroup): boolean =>
      !isOwn(group) && (group.tenantId !== null || (group.isChange && group.schema !== this.schema));
    const { onlyTenant } = this.parts.catalog.schemas;
    const isKnown = groups.some(isOwn) || (onlyTenant !== undefined && names.includes(onlyTenant));
    return isKnown && !groups.some(isRival) ? [...names, null] : names;
  }
}
