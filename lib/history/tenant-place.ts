import type { Catalog } from '../capture/plan/catalog.js';
import type { TablePlan } from '../capture/plan/table-plan.js';
import { idText } from '../context/actor.js';
import { currentScope } from '../context/scope.js';
import { AuditInputError } from '../entry/errors.js';
import { NAME_LENGTH, fitText } from '../entry/text.js';
import type { TenantOptions } from '../query/criteria.js';
import type { Recorder } from '../recording/pipeline/recorder.js';
import type { Database } from '../storage/database.js';
import type { Connection } from '../storage/dialect.js';
import { ofRecords } from '../storage/search/selection.js';
import { ofTenants } from '../storage/search/tenant-conditions.js';
import { TenantQueries, type TenantGroup } from '../storage/search/tenant-queries.js';
import { sql } from '../storage/sql.js';
import { ofTypes } from '../storage/tables/conditions.js';

/** Tenants as entries name them. Null stands for the entries of no tenant. */
export type Tenants = readonly (string | null)[];

/** What a call is about, and for whom. */
export interface TenantQuestion {
  call: string;
  /** Undefined if the types are no entity's. */
  table: TablePlan | undefined;
  types: readonly string[];
  /** Left out for a call on the whole table. */
  entityId?: string;
  tenantId: TenantOptions['tenantId'];
  /** The tenant's schema, if the caller has chosen it. */
  schema?: string;
  /** It overwrites or destroys, so it must not guess. */
  writes?: boolean;
}

/** Where the rows are that a call means. */
export interface TenantPlace {
  tenants: Tenants | undefined;
  /** The tenant's schema; null for the application's usual one. */
  schema: string | null;
  /** False if this data source cannot get at the tenant's table. */
  isReachable: boolean;
  /** The tenants' schemas that have the table. */
  copies: string[];
  /** Whose the record's entries are. */
  groups: TenantGroup[];
  /** The tenant in scope, unless that is known to have another schema. */
  inScope: string | null;
}

export function tenantsOf(tenantId: TenantOptions['tenantId']): Tenants | undefined {
  if (tenantId === undefined) return undefined;
  return [tenantId].flat().map((id) => (id === null ? null : fitText(idText(id)!, NAME_LENGTH)));
}

export const distinct = <T>(values: readonly (T | null)[]): T[] =>
  [...new Set(values)].filter((value) => value !== null);

/** It names no tenant: the caller may be working for one, and show it the message. */
export function severalTenants(call: string, what: string): AuditInputError {
  return new AuditInputError(
    `${call}() cannot tell whose data is meant: the entries of ${what} belong to several tenants. Give the option "tenantId": one tenant, null for none, or a list of those that share it.`,
  );
}

export async function findPlace(
  { database, catalog, recorder }: { database: Database; catalog: Catalog; recorder: Recorder },
  connection: Connection,
  { call, table, types, entityId, tenantId, schema: chosen, writes }: TenantQuestion,
): Promise<TenantPlace> {
  const { schemas, dialect } = catalog;
  const queries = new TenantQueries(database, connection);
  const tenants = tenantsOf(tenantId);
  await schemas.learn(connection);
  const fixed = table ? schemas.of(table) : null;
  const namesakes =
    fixed === undefined ? await dialect.schemas!.namesakes(connection, [table!.metadata.tableName], '') : [];
  const copies = distinct([fixed ?? null, ...namesakes.map(({ schema }) => schemas.named(schema))]);
  const here = copies.length ? await schemas.on(connection, table!) : null;
  const ownedBy = (tenant: string | null): string[] =>
    copies.filter((each) => schemas.tenantOf(each) === tenant);

  const fn = dialect.searchFunctions(dialect);
  const mayDiffer = writes || tenants !== undefined || copies.length > 0 || (!table && dialect.schemas);
  const groups =
    entityId !== undefined && mayDiffer ? await queries.groups(ofRecords(fn, types, [entityId]).sql) : [];
  const what = `${types[0]}${entityId === undefined ? '' : ` ${JSON.stringify(entityId)}`}`;
  const scoped = here === null ? null : recorder.actor(currentScope().unit).tenantId;
  const at = (
    schema: string | null,
    isReachable = schema === here || copies.includes(schema!),
  ): TenantPlace => {
    const inScope = ownedBy(scoped).some((each) => each !== schema) ? null : scoped;
    return { tenants, schema, isReachable, copies, groups, inScope };
  };
  if (chosen !== undefined) return at(chosen);

  if (!tenants) {
    if (here !== null) return at(here);
    const elsewhere = distinct(groups.map(({ schema }) => schema));
    const isHere = groups.some(({ schema, isChange }) => isChange && schema === null);
    const hasUsual = !copies.length || namesakes.some(({ schema }) => schemas.named(schema) === null);
    if (!elsewhere.length || (isHere && !writes)) return at(null, hasUsual);
    if (isHere || elsewhere.length > 1) throw severalTenants(call, what);
    return at(elsewhere[0]!);
  }

  const named = distinct(tenants.flatMap(ownedBy));
  const schemasIn = (found: TenantGroup[]): string[] =>
    distinct(found.filter((group) => tenants.includes(group.tenantId)).map(({ schema }) => schema));
  let candidates = named.length ? named : schemasIn(groups);
  if (!candidates.length && copies.length && distinct(tenants).length)
    candidates = schemasIn(await queries.groups(sql`${ofTenants(tenants)} AND ${ofTypes(types)}`));
  if (here !== null && candidates.includes(here)) return at(here);
  if (candidates.length > 1) {
    throw new AuditInputError(
      `${call}() cannot tell which ${what} is meant: the "tenantId" that it was given has entries in several schemas. Give one tenant, and say whose each schema is with the module's option "schemaTenant".`,
    );
  }
  if (candidates.length) return at(candidates[0]!);
  if (here === null) return at(null);
  // The tenant has left no trace yet, so the connection's schema is taken for its own unless it is known as another's.
  const isOthers =
    schemas.isAssigned(here) ||
    !distinct(tenants).length ||
    (await queries.newestIn(types, here)) !== undefined;
  return isOthers ? at(null, false) : at(here);
}
