import { hostname } from 'node:os';
import { HOOK_OF, type EntityOperation } from '../capture/plan/audited-options.js';
import type { Catalog } from '../capture/plan/catalog.js';
import type { EntityPlan } from '../capture/plan/entity-plan.js';
import type { CaptureOptions } from '../capture/plan/entity-rules.js';
import { fieldKey } from '../capture/plan/field-keys.js';
import type { Sealer } from '../chain/sealing/sealer.js';
import { outsideScope } from '../context/scope.js';
import type { Values } from '../entry/audit-entry.js';
import { canonicalJson } from '../entry/canonical-json.js';
import { isRecord } from '../entry/checks.js';
import { randomHex } from '../entry/digest.js';
import { parseValues } from '../entry/entry-row.js';
import { sha256 } from '../entry/sha256.js';
import type { EventRecorder } from '../recording/pipeline/event-recorder.js';
import type { Recorder } from '../recording/pipeline/recorder.js';
import { selfEntry } from '../recording/pipeline/self-audit.js';
import type { Database } from '../storage/database.js';
import type { Connection } from '../storage/dialect.js';
import { raw, sql } from '../storage/sql.js';
import { ofSystemEvents } from '../storage/tables/conditions.js';
import type { EntryTable } from '../storage/tables/entry-table.js';

interface LifetimeParts {
  database: Database;
  entries: EntryTable;
  recorder: Recorder;
  catalog: Catalog;
  events: EventRecorder;
  sealer: Sealer;
  options: CaptureOptions & { capture?: string; onError?: string; customLogger?: unknown };
}

/** The `entityId` of the entries on the configuration, by which an index finds the newest. */
const KEY = 'configuration';
const OPERATIONS = Object.keys(HOOK_OF) as EntityOperation[];

export async function lastConfiguration(
  entries: EntryTable,
  connection: Connection,
): Promise<Values | undefined> {
  const where = sql`${ofSystemEvents(['audit.configured'])} AND e.entity_id = ${KEY}`;
  const [last] = await entries.select(connection, where, raw('ORDER BY e.id DESC LIMIT 1'));
  return last && (parseValues(last.row.meta) ?? {});
}

/** What is audited, in names alone. It is the same for every instance of one release. */
function configurationOf({ catalog, options }: LifetimeParts): Values & { entities: Values } {
  const described = ({ rules }: EntityPlan): Values => {
    const keys = [
      ...new Set([
        ...rules.columns.map(fieldKey),
        ...rules.metadata.manyToManyRelations.map(({ propertyPath }) => propertyPath),
      ]),
    ].sort();
    const { requireReason = false, parents = [], when } = rules.options;
    return {
      table: rules.metadata.tablePath,
      operations: OPERATIONS.filter((operation) => rules.shapersFor(operation)),
      fields: keys.filter((key) => !rules.excluded.has(key)),
      excluded: keys.filter((key) => rules.excluded.has(key)),
      masked: keys.filter((key) => rules.masked.has(key)),
      personal: keys.filter((key) => rules.personal.has(key)),
      chained: rules.chained,
      conditional: when !== undefined,
      shaped: rules.allShapers.some(({ customLogger }) => customLogger),
      requireReason,
      parents,
    };
  };
  const audited = [...catalog.entities.values()].filter(({ rules }) => rules.audited);
  return {
    capture: options.capture ?? 'orm',
    onError: options.onError ?? 'throw',
    shaped: options.customLogger !== undefined,
    entities: Object.fromEntries(audited.map((entity) => [entity.rules.type, described(entity)])),
  };
}

function changeOf(last: Values | undefined, now: Values): string {
  const before = isRecord(last?.entities) ? last.entities : {};
  const listed = (label: string, types: string[]): string[] =>
    types.length ? [`${label} ${types.sort().join(', ')}.`] : [];
  const types = Object.keys(now);
  const differs = (type: string): boolean =>
    type in before && canonicalJson(before[type]) !== canonicalJson(now[type]);
  const sentences = [
    ...listed(
      last ? 'Now also audits' : 'Audits',
      types.filter((type) => !(type in before)),
    ),
    ...listed(
      'No longer audits',
      Object.keys(before).filter((type) => !(type in now)),
    ),
    ...listed('Audits in another way:', types.filter(differs)),
  ];
  return sentences.join(' ') || (last ? 'The options of the module have changed.' : 'Audits no entity.');
}

/** Records what is audited, if that differs from the last time. Instances that start together make one entry. */
export async function recordConfiguration(parts: LifetimeParts): Promise<void> {
  const { database, entries, recorder, sealer } = parts;
  const meta = configurationOf(parts);
  await database.write((connection) =>
    database.dialect.alone(connection, sha256(database.tables.path(KEY)), async () => {
      const last = await lastConfiguration(entries, connection);
      if (last && canonicalJson(last) === canonicalJson(meta)) return;
      const description = changeOf(last, meta.entities);
      const facts = {
        event: 'audit.configured',
        entityId: KEY,
        severity: last ? 'warning' : 'info',
        description,
        meta,
      } as const;
      await entries.insert(connection, [outsideScope(() => recorder.systemRow(facts))]);
    }),
  );
  sealer.nudge();
}

/** Records the start, and returns how to record the stop. A start that has no stop under its `meta.instance` ended in a crash. */
export async function recordLifetime(parts: LifetimeParts): Promise<() => Promise<void>> {
  const { recorder, events } = parts;
  const meta = { instance: randomHex().slice(0, 12), host: hostname(), pid: process.pid };
  const record = (event: string, description: string): Promise<void> =>
    outsideScope(() =>
      events.store.waitFor(
        events.store.apart([selfEntry(recorder, recorder.stamp(), { event, description, meta })]),
      ),
    );
  await record('audit.started', 'Auditing started.');
  await recordConfiguration(parts);
  return () => record('audit.stopped', 'Auditing stopped.');
}
