import { idText, type AuditId } from '../../context/actor.js';
import type { Stamp } from '../../recording/pipeline/recorder.js';
import type { Connection } from '../../storage/dialect.js';
import { TENANT_SCHEMA } from '../../storage/search/tenant-conditions.js';
import { raw } from '../../storage/sql.js';
import type { NamedTable, SchemaDialect } from './table-dialect.js';

/** The module's options that say whose an entry is. */
export interface TenancyOptions {
  /** The tenant of every entry, for a data source that serves only one. */
  tenantId?: AuditId;
  /**
   * The tenant that a PostgreSQL schema belongs to, or null if it is no tenant's. It wins over the scope's
   * tenant.
   *
   * Without it, a schema is a tenant's unless it is `public` or on the search path at start-up. A data
   * source's own `schema` is one if the data source is attached, or one of several, and the audit tables are
   * elsewhere.
   */
  schemaTenant?(schema: string): AuditId | null | undefined;
}

/** Knows which schemas are tenants', and whose. An application with one schema has none. */
export class TenantSchemas {
  /** The data source was attached at run time, or other data sources share its audit tables. */
  isOneOfMany = false;
  readonly onlyTenant: string | undefined;
  private usualPath: string[] | undefined;

  /** `ownSchema` is the data source's option, and `auditSchema` that of the audit tables. */
  constructor(
    private readonly dialect: SchemaDialect | undefined,
    private readonly options: TenancyOptions,
    private readonly ownSchema: string | undefined,
    private readonly auditSchema: string | undefined,
  ) {
    this.onlyTenant = idText(options.tenantId) ?? undefined;
  }

  /** Notes the search path, before the application has had a chance to change it. */
  async learn(connection: Connection): Promise<void> {
    const { dialect } = this;
    if (!dialect || this.usualPath) return;
    // A schema on it that does not exist yet is no tenant's either.
    this.usualPath = [
      ...new Set([...(await dialect.searchPath(connection)), ...(await dialect.chosen(connection))]),
    ];
  }

  /** The schemas in which a table without one is found, unless a tenant's is chosen. */
  get usual(): string[] {
    return (this.usualPath ?? []).filter((schema) => this.named(schema) === null);
  }

  /** The schema as entries name it: null unless it is a tenant's. */
  named(schema: string | null): string | null {
    const { dialect, usualPath = [], auditSchema } = this;
    if (!dialect || schema === null || dialect.isCommon(schema)) return null;
    const isOwn = this.isOwn(schema);
    if (!isOwn && usualPath.includes(schema)) return null;
    if (this.options.schemaTenant) return this.mapped(schema) === undefined ? null : schema;
    if (schema === auditSchema) return null;
    return !isOwn || (this.isOneOfMany && auditSchema !== undefined) ? schema : null;
  }

  /** The same for a table that its entity puts in a schema. Undefined if the search path decides. */
  of({ metadata }: NamedTable): string | null | undefined {
    if (!this.dialect) return null;
    const { schema } = splitPath(metadata.tablePath);
    if (schema === null) return undefined;
    return schema === this.ownSchema ? this.named(schema) : null;
  }

  /** The same for any table, as this connection finds it. */
  async on(connection: Connection, table: NamedTable): Promise<string | null> {
    const fixed = this.of(table);
    if (fixed !== undefined) return fixed;
    await this.learn(connection);
    const [row] = await connection.rows(raw(`SELECT ${this.dialect!.of(table.path)}`));
    return this.read(row![0]);
  }

  /** Takes the value of `SchemaDialect.of`. */
  read(value: unknown): string | null {
    return typeof value === 'string' ? this.named(this.dialect!.unquote(value)) : null;
  }

  /** Whose a tenant's schema is. Without an option that says so, that is whoever works in it, or else its name. */
  tenantOf(schema: string, inScope: string | null = null): string {
    return this.assigned(schema) ?? inScope ?? schema;
  }

  /** Whether an option says whose the schema is. */
  isAssigned(schema: string): boolean {
    return this.assigned(schema) !== undefined;
  }

  /** The stamp for a change in `schema`. `owner` is the tenant that the row names, if its entity has a column for that. */
  stamp(stamp: Stamp, schema: string | null, owner?: string | null): Stamp {
    if (schema === null && owner === undefined && this.onlyTenant === undefined) return stamp;
    const ofPlace =
      schema === null ? (stamp.tenantId ?? this.onlyTenant ?? null) : this.tenantOf(schema, stamp.tenantId);
    const meta = schema === null ? stamp.meta : { ...stamp.meta, [TENANT_SCHEMA]: schema };
    return { ...stamp, tenantId: owner === undefined ? ofPlace : owner, meta };
  }

  private isOwn(schema: string): boolean {
    return schema === (this.ownSchema ?? this.usualPath?.[0]);
  }

  /** Data sources that share an inbox may drain each other's changes, so `tenantId` holds for the own schema alone. */
  private assigned(schema: string): string | undefined {
    return (this.isOwn(schema) ? this.onlyTenant : undefined) ?? this.mapped(schema);
  }

  private mapped(schema: string): string | undefined {
    return idText(this.options.schemaTenant?.(schema)) ?? undefined;
  }
}

export function splitPath(path: string): { schema: string | null; table: string } {
  const dot = path.lastIndexOf('.');
  return { schema: dot < 0 ? null : path.slice(0, dot), table: path.slice(dot + 1) };
}
