import type { Catalog } from '../../capture/plan/catalog.js';
import { entries, grouped, timeText } from '../../chain/report/html.js';
import type { Section } from '../../chain/report/summary.js';
import type { AuditEntry, Values } from '../../entry/audit-entry.js';
import { canonicalJson } from '../../entry/canonical-json.js';
import { isRecord } from '../../entry/checks.js';
import { SYSTEM_TYPE } from '../../entry/system-entries.js';
import type { AuditCriteria } from '../criteria.js';
import type { ReportScope } from './scope.js';

export interface EntrySource {
  stream(criteria: AuditCriteria): AsyncIterable<AuditEntry>;
  count(criteria: AuditCriteria): Promise<number>;
}

type Bearing = 'direct' | 'possible' | 'none';

const MOST_ROWS = 200;
const LONGEST_TEXT = 4000;
const IDS_PER_COUNT = 1000;

const timeOf = ({ createdAt }: AuditEntry): string => timeText(createdAt.toJSON() ?? '');

/** An entry's description and its `meta`, whatever that holds. */
function told({ description, meta }: AuditEntry): string {
  const facts = Object.entries(meta ?? {}).flatMap(([name, value]) =>
    value === null ? [] : [`${name}: ${typeof value === 'string' ? value : canonicalJson(value)}`],
  );
  const text = [description ?? [], facts].flat().join('\n');
  return text.length > LONGEST_TEXT ? `${text.slice(0, LONGEST_TEXT)}\u2026` : text;
}

async function section(
  title: string,
  none: string,
  columns: string[],
  found: AsyncIterable<string[]>,
): Promise<Section> {
  const rows: string[][] = [];
  let count = 0;
  for await (const row of found) {
    count++;
    if (rows.push(row) > MOST_ROWS) rows.shift();
  }
  const text = count > MOST_ROWS ? `These are the last ${MOST_ROWS} of ${grouped(count)}.` : undefined;
  return { title, columns, rows, ...(count ? text && { text } : { text: none }) };
}

/** What the trail says of itself, as far as it bears on the entries of one report. */
export class Notices {
  constructor(
    private readonly source: EntrySource,
    private readonly scope: ReportScope,
    private readonly catalog: Catalog,
  ) {}

  /** Undefined unless `selfAudit` has recorded any. */
  async configurations(): Promise<Section | undefined> {
    const found = await section(
      'Changes of what is audited',
      '',
      ['Time', 'Configuration'],
      this.configured(),
    );
    return found.rows.length ? found : undefined;
  }

  async removals(): Promise<Section[]> {
    return [
      await section('Gaps in capture', 'None is on record.', ['Seen', 'What was not recorded'], this.gaps()),
      await section(
        'Erasures',
        'None has touched these entries.',
        ['Time', 'Touched', 'Reason'],
        this.erasures(),
      ),
      await section(
        'Prunes',
        'None has reached into this period.',
        ['Day (UTC)', 'What was deleted'],
        this.prunes(),
      ),
      await section('Legal holds', 'None is on record.', ['Time', 'Event', 'Details'], this.holds()),
    ];
  }

  /** What happened after the period may have changed its entries, so only the start is a bound. */
  private system(event: string[], from?: AuditCriteria['from']): AsyncIterable<AuditEntry> {
    return this.source.stream({ entityType: SYSTEM_TYPE, kind: 'system', event, from, order: 'asc' });
  }

  /** The one in force at the start of the period, and those within it. */
  private async *configured(): AsyncGenerator<string[]> {
    const { from, to } = this.scope;
    const start = from === undefined ? -Infinity : new Date(from).getTime();
    let inForce: string[][] = [];
    for await (const entry of this.source.stream({ event: 'audit.configured', to, order: 'asc' })) {
      if (entry.tenantId !== null && !this.scope.hasTenant(entry.tenantId)) continue;
      const row = [timeOf(entry), told(entry)];
      if (entry.createdAt.getTime() < start) inForce = [row];
      else yield* [...inForce.splice(0), row];
    }
    yield* inForce;
  }

  /** A gap without `until` lasts until its table's next notice, so one from before the period may reach into it. */
  private async *gaps(): AsyncGenerator<string[]> {
    const { from } = this.scope;
    const start = from === undefined ? -Infinity : new Date(from).getTime();
    const openAtStart = new Map<string | null, string[]>();
    for await (const entry of this.system(['capture_gap', 'capture_resumed'])) {
      const text = this.gapText(entry);
      if (text === undefined) continue;
      const row = [timeOf(entry), text];
      if (entry.createdAt.getTime() >= start) {
        yield* [...openAtStart.values(), row];
        openAtStart.clear();
      } else if (entry.event === 'capture_gap' && !entry.meta?.until) openAtStart.set(entry.entityId, row);
      else openAtStart.delete(entry.entityId);
    }
    yield* openAtStart.values();
  }

  /** The name of a table may hold that of another tenant's schema. Undefined if it is known to. */
  private gapText(entry: AuditEntry): string | undefined {
    const { schemas } = this.catalog;
    const { schema } = this.catalog.locate(entry.entityId ?? '');
    if (schema === null || this.scope.hasTenant(schemas.tenantOf(schema))) return told(entry);
    if (schemas.isAssigned(schema)) return undefined;
    return `Capture ${entry.event === 'capture_gap' ? 'had a gap' : 'resumed'} in a schema that may be another tenant's.`;
  }

  private async *erasures(): AsyncGenerator<string[]> {
    for await (const entry of this.system(['erased'], this.scope.from)) {
      const { entries: parts, reason } = entry.meta ?? {};
      const ids = [
        ...new Set(
          Object.values(isRecord(parts) ? parts : {})
            .flat()
            .map(String),
        ),
      ];
      let touched = 0;
      for (let at = 0; at < ids.length; at += IDS_PER_COUNT) {
        touched += await this.source.count({
          id: ids.slice(at, at + IDS_PER_COUNT),
          where: this.scope.conditions,
        });
      }
      // The reason for an erasure that went further may be about someone else.
      const mayTell = typeof reason === 'string' && (touched === ids.length || !this.scope.isForTenant);
      if (touched)
        yield [timeOf(entry), `${entries(touched)} of this report`, mayTell ? reason : 'Not shown'];
    }
  }

  /** A prune leaves an entry for each batch, so they are summed up by day. */
  private async *prunes(): AsyncGenerator<string[]> {
    const { scope } = this;
    const start = scope.from === undefined ? '' : new Date(scope.from).toISOString();
    const days = new Map<string, { before: string; count: number }>();
    for await (const entry of this.system(['pruned'], scope.from)) {
      const { cutoffs, light, chained } = entry.meta ?? {};
      const reaches = (Array.isArray(cutoffs) ? (cutoffs as unknown[]) : [])
        .filter(isRecord)
        .filter((cutoff) => (scope.hasChildren || this.mayConcern(cutoff)) && scope.hasTenantOf(cutoff))
        .map(({ before }) => String(before))
        .filter((before) => before > start);
      if (!reaches.length) continue;
      const day = timeOf(entry).slice(0, 10);
      const { before = '', count = 0 } = days.get(day) ?? {};
      days.set(day, {
        before: [before, ...reaches].sort().at(-1)!,
        count: count + Number(light) + Number(chained),
      });
    }
    for (const [day, { before, count }] of days) {
      const what = scope.isForTenant ? 'Entries' : `${entries(count)} of the whole trail,`;
      yield [day, `${what} from before ${timeText(before)}`];
    }
  }

  /** A hold from before the period may still be in force. A release names its hold's entry in `meta.holdId`. */
  private async *holds(): AsyncGenerator<string[]> {
    const shown = new Map<unknown, Bearing>();
    for await (const entry of this.system(['hold', 'released'])) {
      const meta = entry.meta ?? {};
      const bearing = shown.get(meta.holdId) ?? this.bearingOf(meta);
      shown.set(entry.id, bearing);
      if (bearing === 'none') continue;
      const details = bearing === 'direct' ? told(entry) : 'Not shown: it may be about others.';
      yield [timeOf(entry), entry.event === 'hold' ? `Hold ${entry.id}` : 'Released', details];
    }
  }

  /** A hold may keep these entries without naming them: as its record's children, its user's, or everyone's. */
  private bearingOf(hold: Values): Bearing {
    const { scope } = this;
    const { tenantId = null, entityId = null, userId = null } = hold;
    if (tenantId !== null && !scope.hasTenant(tenantId)) return 'none';
    const isNamed = this.mayConcern(hold);
    // A hold on a record or a user that names no tenant may be on another's.
    if (!scope.hasTenant(tenantId))
      return isNamed && entityId === null && userId === null ? 'possible' : 'none';
    if (isNamed) return 'direct';
    return scope.hasChildren || hold.children === true || userId !== null ? 'possible' : 'none';
  }

  /** False if what a prune or a hold names lies outside the report. */
  private mayConcern({ tenantId, types, entityType, entityId }: Values): boolean {
    const { scope } = this;
    const named = [types ?? entityType ?? []].flat().map(String);
    return (
      (tenantId === undefined || tenantId === null || scope.hasTenant(tenantId)) &&
      (!named.length || named.some((type) => scope.hasType(type))) &&
      (typeof entityId !== 'string' || scope.hasRecord(entityId))
    );
  }
}
