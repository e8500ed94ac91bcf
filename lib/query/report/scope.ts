import { timeText } from '../../chain/report/html.js';
import { idText } from '../../context/actor.js';
import type { Values } from '../../entry/audit-entry.js';
import { readTime } from '../../entry/instant.js';
import type { Subjects } from '../../recording/pipeline/subject.js';
import type { AuditConditions, AuditCriteria } from '../criteria.js';

/** Which entries a report is on. It lists all of them, oldest first. */
export type ReportCriteria = AuditConditions & Pick<AuditCriteria, 'where'>;

const LABELS: Partial<Record<string, string>> = {
  id: 'Entry',
  entityType: 'Entity',
  entityId: 'Record',
  children: 'With its children',
  event: 'Event',
  excludeEvents: 'Without the event',
  kind: 'Kind',
  outcome: 'Outcome',
  severity: 'Severity',
  userId: 'User',
  impersonatorId: 'Impersonator',
  tenantId: 'Tenant',
  ipAddress: 'Address',
  requestId: 'Request',
  transactionId: 'Transaction',
  batchId: 'Batch',
  from: 'From',
  to: 'Through',
  text: 'With the text',
  changed: 'Changing the field',
  filter: 'Filter',
};

const listOf = (value: unknown): unknown[] => [value].flat();

/** What the criteria of a report say of its reader and its subject. */
export class ReportScope {
  /** All of them hold. */
  readonly conditions: AuditConditions[];

  constructor(
    { where = [], ...own }: ReportCriteria,
    private readonly subjects: Subjects,
  ) {
    this.conditions = [own, where]
      .flat()
      .map((part) => Object.fromEntries(Object.entries(part).filter(([, value]) => value !== undefined)));
  }

  /** Such a report goes to a tenant, so it must tell nothing of the others. */
  get isForTenant(): boolean {
    return this.given('tenantId').length > 0;
  }

  get hasChildren(): boolean {
    return this.given('children').includes(true);
  }

  get from(): Date | undefined {
    const span = readTime(this.given('from')[0]);
    return span && new Date(span.start);
  }

  get to(): AuditConditions['to'] {
    return this.given('to')[0];
  }

  /** Whether a prune's cutoff reaches any tenant of the report. */
  hasTenantOf({ tenants, exceptTenants }: Values): boolean {
    if (Array.isArray(tenants)) return tenants.some((id) => this.hasTenant(id));
    if (!Array.isArray(exceptTenants)) return true;
    return this.given('tenantId').every((ids) =>
      listOf(ids).some((id) => !exceptTenants.includes(idText(id))),
    );
  }

  hasTenant(tenantId: unknown): boolean {
    return this.given('tenantId').every((ids) => listOf(ids).map(idText).includes(idText(tenantId)));
  }

  hasType(type: string): boolean {
    return this.conditions.every(
      (part) => part.entityType === undefined || this.typesOf(part).includes(type),
    );
  }

  hasRecord(entityId: string): boolean {
    return this.conditions.every((part) => part.entityId === undefined || this.recordOf(part) === entityId);
  }

  /** Each condition as a label and its value. */
  rows(): string[][] {
    const rows = this.conditions.flatMap((part) =>
      Object.entries(part).map(([name, value]) => [LABELS[name] ?? name, this.describe(part, name, value)]),
    );
    return rows.length ? rows : [['Selection', 'The whole trail']];
  }

  private describe(part: AuditConditions, name: string, value: unknown): string {
    if (value === null) return 'none';
    if (name === 'entityType') return this.typesOf(part).join(' or ');
    if (name === 'entityId') return this.recordOf(part)!;
    if (name === 'filter') return part.filter!.toString();
    if (name === 'from' || name === 'to') {
      return typeof value === 'string' && value.length === 10
        ? `${value} (UTC)`
        : timeText(new Date(readTime(value)!.start).toISOString());
    }
    return listOf(value)
      .map((one) => idText(one) ?? 'none')
      .join(' or ');
  }

  private typesOf({ entityType }: AuditConditions): string[] {
    return [entityType ?? []].flat().flatMap((target) => this.subjects.locate(target).types);
  }

  private recordOf({ entityType, entityId }: AuditConditions): string | null {
    return entityId === null
      ? null
      : this.subjects.locate([entityType ?? []].flat()[0] ?? '*', entityId).entityId;
  }

  private given<Name extends keyof AuditConditions>(name: Name): AuditConditions[Name][] {
    return this.conditions.map((part) => part[name]).filter((value) => value !== undefined);
  }
}
