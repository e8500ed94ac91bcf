import type { EntityPlan } from '../capture/plan/entity-plan.js';
import type { AuditEntry } from '../entry/audit-entry.js';
import { AuditInputError } from '../entry/errors.js';
import { ENTITY_ID_LENGTH, fitText } from '../entry/text.js';
import type { RecordChanges } from '../storage/search/record-changes.js';
import { describeRow } from './describe-row.js';
import { lookAhead, nextChange, type Later } from './look-ahead.js';
import type { Point } from './point.js';
import type { RecordState } from './record-state.js';
import { Rewind } from './rewind.js';
import { actionOf, type LinkKeys } from './step.js';
import type { SubjectTable } from './subject-table.js';

/** What a record is worked out from. */
export interface Sources {
  changes: RecordChanges;
  /** Undefined if the data source has no such entity. */
  subject: SubjectTable | undefined;
  /** Since when this process has been recording. */
  startedAt: number;
  /** Whether the table has the row now. Undefined if the caller may see only part of the trail. */
  isLive: ((key: string) => Promise<boolean>) | undefined;
}

/** A record at a point, with what `restore()` needs besides. */
export interface Reconstructed {
  state: RecordState;
  entity?: EntityPlan;
  /** Undefined if the row has been deleted since. */
  keyNow?: string;
}

const NO_LINKS: LinkKeys = new Map();

function absent(entityId: string, entryId: string | null = null): Reconstructed {
  return { state: { exists: false, entityId, entryId, values: {}, unknown: {}, gaps: [] } };
}

/** Where reading backwards begins. */
interface Start {
  time: number;
  /** The entry that the point is just before. */
  before?: string;
  /** Only entries with a lower id count. */
  below?: string;
  skip?: (entry: AuditEntry) => boolean;
}

async function startOf(changes: RecordChanges, point: Point, linkKeys: LinkKeys): Promise<Start> {
  if ('time' in point) return { ...point, skip: ({ createdAt }) => createdAt.getTime() > point.time };
  const entry = await changes.entry(point.entryId);
  if (!entry) {
    throw new AuditInputError(
      `There is no entry ${point.entryId}. Give one from the record's history, or a time.`,
    );
  }
  const time = entry.createdAt.getTime();
  if (!point.before) return { time, below: String(BigInt(entry.id) + 1n) };
  // Deleting a row first removes its links. Before the deletion, it still had them.
  const isDeletion = entry.kind === 'change' && actionOf(entry, linkKeys) === 'delete';
  const skip = (other: AuditEntry): boolean =>
    isDeletion && other.transactionId === entry.transactionId && actionOf(other, linkKeys) === 'unlink';
  return { time, before: entry.id, below: entry.id, skip };
}

/** The row that had a key at the start; if none had, the row that was given the key next. */
async function findRow(
  changes: RecordChanges,
  entityId: string,
  { below, skip }: Start,
  linkKeys: LinkKeys,
): Promise<{ key: string; past: Rewind; next?: AuditEntry }> {
  let renaming: bigint | undefined;
  for (let key = entityId; ;) {
    const past = await new Rewind(key, linkKeys).run(changes, below, skip);
    const next = past.exists ? undefined : await nextChange(changes, key, past.latest?.id);
    const formerKey = next?.entityId === fitText(key, ENTITY_ID_LENGTH) ? next.formerEntityId : null;
    // Each round goes to an older change of key, so this ends.
    if (!next || formerKey === null || (renaming !== undefined && BigInt(next.id) >= renaming)) {
      return { key, past, next };
    }
    [key, renaming] = [formerKey, BigInt(next.id)];
    if (below === undefined || BigInt(below) > renaming) below = next.id;
  }
}

export async function reconstruct(sources: Sources, entityId: string, point: Point): Promise<Reconstructed> {
  const { subject, isLive } = sources;
  const linkKeys = subject?.linkKeys ?? NO_LINKS;
  const start = await startOf(sources.changes, point, linkKeys);
  const changes = (await subject?.reliable(sources.changes, start.time)) ?? sources.changes;
  const { key, past, next } = await findRow(changes, entityId, start, linkKeys);
  const coming = next && actionOf(next, linkKeys);
  if (!past.exists && (past.latest || coming === 'create')) return absent(key, past.latest?.id);
  const entity = subject?.classOf(
    (past.deciding ?? (coming?.endsWith('link') ? undefined : next))?.entityType,
  );
  if (subject && !entity) return absent(key);

  const prunedBefore = past.hasOrigin ? -Infinity : await changes.prunedBefore();
  const missing = past.hasOrigin ? 'not_recorded' : prunedBefore > -Infinity ? 'pruned' : 'before_trail';
  const describe = (found: Later['found']): RecordState =>
    describeRow({ key, past, found, missing, entity, subject });
  if (!past.exists) {
    const isKept = start.time >= prunedBefore;
    if (!next && (!isLive || (isKept && !(await isLive(key))))) return absent(key);
    // What the row's first change found was there at the point only if every change since is on record.
    const wasWatched = async (): Promise<boolean> =>
      (entity?.rules.audited === true && start.time >= sources.startedAt) || changes.hadBegunBy(start.time);
    const isCertain =
      next && coming !== 'baseline' && (next.id === start.before || (isKept && (await wasWatched())));
    if (!isCertain) return { state: { ...describe(new Map()), exists: null }, entity };
  }
  const later = await lookAhead(changes, key, past.latest?.id, linkKeys);
  return { state: describe(later.found), entity, keyNow: later.key };
}
