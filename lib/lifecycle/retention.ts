import type { Catalog } from '../capture/plan/catalog.js';
import { logger } from '../context/logger.js';
import { outsideScope } from '../context/scope.js';
import { parseValues } from '../entry/entry-row.js';
import { messageOf } from '../entry/errors.js';
import { waitAtMost } from '../entry/time-limit.js';
import type { Subjects } from '../recording/pipeline/subject.js';
import type { Database } from '../storage/database.js';
import { sql } from '../storage/sql.js';
import { ofSystemEvents } from '../storage/tables/conditions.js';
import type { EntryTable } from '../storage/tables/entry-table.js';
import type { Cutoff } from '../storage/tables/prune-queries.js';
import { prune, type PruneParts } from './pruning/prune.js';
import type { RetentionOptions } from './retention-options.js';

const DAY_MS = 24 * 60 * 60 * 1000;
type RetentionParts = PruneParts & {
  catalog: Catalog;
  subjects: Subjects;
  options: { retention?: RetentionOptions };
};

/** Lets the application finish starting, and is short enough for a process that lives for seconds. */
const FIRST_DELAY_MS = 1000;
const RETRY_MS = 5 * 60 * 1000;
/** A database that hangs must not hold up the shutdown. A batch that is cut off rolls back. */
const SHUTDOWN_LIMIT_MS = 5000;
/** Marks the prune entries of the schedule, and holds the instant that their ages were counted from. */
const ROUND = 'scheduledAt';

/** Prunes by the `retention` option, soon after the start and then at its interval. */
export function startRetention(parts: RetentionParts): () => void | Promise<void> {
  const options = parts.options.retention ?? {};
  const ages = agesOf(parts, options);
  if (!cutoffsAt(ages, Date.now()).length) return () => undefined;
  const { everyMs = DAY_MS, includeChained } = options;
  const hasLight = [...parts.catalog.entities.values()].some(({ rules }) => !rules.chained);
  if (includeChained === undefined && !hasLight) {
    logger.warn(
      'Retention prunes only light entries by default, and every entity is chained. Set retention.includeChained: true to prune those.',
    );
  }
  const stopping = new AbortController();
  const { signal } = stopping;
  let timer: NodeJS.Timeout | undefined;
  let running: Promise<void> | undefined;
  let lastFailure: string | undefined;

  const schedule = (delayMs: number): void => {
    if (signal.aborted) return;
    outsideScope(() => (timer = setTimeout(() => void (running = round()), delayMs).unref()));
  };
  const round = async (): Promise<void> => {
    try {
      const at = await roundStart(parts, everyMs);
      const note = { [ROUND]: new Date(at).toISOString() };
      await prune(parts, { cutoffs: cutoffsAt(ages, at), includeChained, signal, note });
      lastFailure = undefined;
      schedule(Math.max(1, at + everyMs - Date.now()));
    } catch (error) {
      if (signal.aborted) return;
      const message = messageOf(error);
      if (message !== lastFailure) logger.error(`Retention could not prune: ${message}`);
      lastFailure = message;
      schedule(Math.min(everyMs, RETRY_MS));
    }
  };

  schedule(Math.min(everyMs, FIRST_DELAY_MS));
  return async () => {
    stopping.abort();
    clearTimeout(timer);
    await waitAtMost(SHUTDOWN_LIMIT_MS, running);
  };
}

/**
 * Joins the round that any instance has begun within the interval, or begins one. So a restart
 * finishes an interrupted round, and does not leave a prune entry for the few that have aged since.
 */
async function roundStart(
  { database, entries }: { database: Database; entries: EntryTable },
  everyMs: number,
): Promise<number> {
  const [newest] = await database.read((connection) =>
    entries.select(
      connection,
      // System entries have no entity id; saying so lets the index give them in order.
      sql`${ofSystemEvents(['pruned'])} AND e.entity_id IS NULL AND e.meta LIKE ${`%"${ROUND}":%`}`,
      sql`ORDER BY e.id DESC LIMIT 1`,
    ),
  );
  const begun = Date.parse(String(parseValues(newest?.row.meta ?? null)?.[ROUND]));
  const now = Date.now();
  return begun <= now && now - begun < everyMs ? begun : now;
}

interface Ages {
  days: number;
  byType: Map<string, number>;
  byTenant: Map<string, number>;
}

function agesOf(
  parts: RetentionParts,
  { days = Infinity, byType = {}, byTenant = {} }: RetentionOptions,
): Ages {
  const rules = Object.entries(byType).map(([name, own]) => ({ name, own, ...parts.subjects.locate(name) }));
  const ages = new Map<string, number>();
  // A subclass has fewer types than its parent, so its own rule comes later and wins.
  for (const { types, own } of rules.sort((a, b) => b.types.length - a.types.length)) {
    for (const type of types) ages.set(type, own ?? Infinity);
  }
  // A mistyped name would give the entries that it meant the default age.
  const unknown = rules.filter(({ name }) => !parts.catalog.find(name)).map(({ name }) => `"${name}"`);
  if (unknown.length) {
    logger.warn(
      `retention.byType names ${unknown.join(', ')}, which is no entity. Check the spelling, unless it is a type of your own events.`,
    );
  }
  const ofTenants = Object.entries(byTenant).map(([id, own]) => [id, own ?? Infinity] as const);
  return { days, byType: ages, byTenant: new Map(ofTenants) };
}

function cutoffsAt({ days, byType, byTenant }: Ages, now: number): Cutoff[] {
  const named = [...byTenant.keys()];
  const usual = cutoffsByType(days, byType, now);
  return [
    ...(named.length ? usual.map((cutoff) => ({ ...cutoff, exceptTenants: named })) : usual),
    ...[...new Set(byTenant.values())].flatMap((age) => {
      const tenants = named.filter((id) => byTenant.get(id) === age);
      const longer = new Map([...byType].filter(([, own]) => own > age));
      return cutoffsByType(age, longer, now).map((cutoff) => ({ ...cutoff, tenants }));
    }),
  ];
}

function cutoffsByType(days: number, byType: Ages['byType'], now: number): Cutoff[] {
  const cutoff = (age: number, which: Omit<Cutoff, 'before'>): Cutoff[] =>
    age * DAY_MS < now ? [{ before: new Date(now - age * DAY_MS).toISOString(), ...which }] : [];
  const types = [...byType.keys()];
  return [
    ...cutoff(days, types.length ? { exceptTypes: types } : {}),
    ...[...new Set(byType.values())].flatMap((age) =>
      cutoff(age, { types: types.filter((type) => byType.get(type) === age) }),
    ),
  ];
}
