import { rootOf } from '../capture/plan/entity-rules.js';
import { callback, must } from '../entry/checks.js';
import { TENANT_IDS, type TenantOptions } from '../query/criteria.js';
import { refuseDoubt } from '../recording/pipeline/subject.js';
import { raw } from '../storage/sql.js';
import { SubjectTable, auditedTable } from './subject-table.js';
import type { HistoryParts, ReadingParts } from './workspace.js';

/** What the calls that read whole tables take. */
export interface ScanOptions extends TenantOptions {
  /** Told after each page how many rows have been read, and how many there are. */
  onProgress?: (done: number, total: number) => void;
  /** Stops between pages. */
  signal?: AbortSignal;
}

export const SCAN_CHECKS = {
  tenantId: TENANT_IDS,
  onProgress: callback,
  signal: must('an AbortSignal', (value) => value instanceof AbortSignal),
};

/** The entity that is named, or else for each audited table the one that stands for all of its rows. */
export function auditedTables(parts: HistoryParts, type: unknown, call: string): SubjectTable[] {
  if (type !== undefined) return [auditedTable(parts, type, call)];
  return [...parts.catalog.tables.values()].flatMap(({ entities }) => {
    const audited = entities.find(({ rules }) => rules.audited);
    if (!audited) return [];
    refuseDoubt(audited.rules, call);
    return [new SubjectTable(parts.catalog, parts.catalog.entities.get(rootOf(audited.rules.metadata))!)];
  });
}

/** The same, each kept to the tenant's rows. Without a tenant, there is one more for each tenant's schema. */
export async function scannedTables(
  parts: HistoryParts,
  type: unknown,
  call: string,
  { tenantId }: ScanOptions,
): Promise<SubjectTable[]> {
  const subjects = auditedTables(parts, type, call);
  return parts.sessions.read(async (connection) => {
    const found: SubjectTable[] = [];
    for (const subject of subjects) {
      const tenancy = await subject.keepTo(parts, connection, { call, tenantId });
      const others = await tenancy.otherSchemas(connection);
      if (!others.length) tenancy.requireTable();
      if (tenancy.isReachable) found.push(subject);
      for (const other of others) {
        const copy = new SubjectTable(parts.catalog, subject.entity);
        copy.isOneOfSchemas = true;
        await copy.keepTo(parts, connection, { call, ...other });
        found.push(copy);
      }
    }
    return found;
  });
}

/** Follows a scan of some tables. */
export class ScanProgress {
  private done = 0;
  private total = 0;

  constructor(private readonly options: ScanOptions) {}

  /** Counting takes a pass over each table, so it is done only if someone listens. */
  async start(parts: ReadingParts, subjects: readonly SubjectTable[]): Promise<this> {
    for (const { table, tenancy } of this.options.onProgress ? subjects : []) {
      const [row] = await parts.sessions.read((connection) =>
        connection.rows(raw(`SELECT COUNT(*) FROM ${table.in(tenancy?.schema ?? null).path}`)),
      );
      this.total += Number(row![0]);
    }
    this.advance(0);
    return this;
  }

  advance(rows: number): void {
    this.options.signal?.throwIfAborted();
    this.done += rows;
    if (this.done < this.total) this.options.onProgress?.(this.done, this.total);
  }

  finish(): void {
    this.options.onProgress?.(this.total, this.total);
  }
}
