import type { AuditEntry } from '../entry/audit-entry.js';
import { ENTITY_ID_LENGTH, fitText } from '../entry/text.js';
import type { RecordChanges } from '../storage/search/record-changes.js';
import { TENANT_MOVE } from '../storage/search/tenant-conditions.js';
import { markerIn } from './markers.js';
import type { UnknownReason } from './record-state.js';
import { actionOf, sideOf, type LinkKeys } from './step.js';

/** The newest word on a field, and the entry that has it. */
export interface Recorded {
  value: unknown;
  entryId: string;
}

interface LinkSet {
  /** By the id's JSON: whether its newest change linked it. */
  linked: Map<string, boolean>;
  entryId: string;
  oldestId: string;
  unknown?: UnknownReason;
}

/** Numbers by size, and all else by its JSON, so that equal sets give equal lists. */
export function sortedIds(ids: unknown[]): unknown[] {
  const text = JSON.stringify;
  return ids.sort((a, b) =>
    typeof a === 'number' && typeof b === 'number' ? a - b : text(a) < text(b) ? -1 : 1,
  );
}

/**
 * Works out a record from its changes, newest first, keeping the first word on each field. It ends
 * at the row's creation or baseline, so it holds one row however long the history is.
 */
export class Rewind {
  readonly fields = new Map<string, Recorded>();
  /** The newest change. */
  latest: AuditEntry | undefined;
  /** The newest change that shows whether the row is there. */
  deciding: AuditEntry | undefined;
  exists = false;
  /** It reached an entry that holds the whole row. */
  hasOrigin = false;
  /** Why the fields that it has not met are unknown, if an entry on the way had lost its values. */
  blank: UnknownReason | undefined;
  linksBlank: UnknownReason | undefined;
  done = false;
  private readonly links = new Map<string, LinkSet>();

  constructor(
    /** The key that the row had at the point reached. */
    public key: string,
    private readonly linkKeys: LinkKeys,
  ) {}

  /** Reads on from before the entry with the id `from`, through changes of key. `skip` passes over the newest. */
  async run(changes: RecordChanges, from?: string, skip?: (entry: AuditEntry) => boolean): Promise<this> {
    const next = changes.follow('desc', from);
    const { key } = this;
    for (let entry; !this.done && (entry = await next(this.key));) {
      if (this.latest || !skip?.(entry)) this.take(entry);
    }
    if (this.hasLooseLinks) await this.takeLooseLinks(key, changes.ofKey(key, 'desc', from));
    return this;
  }

  get hasLooseLinks(): boolean {
    return [...this.linkKeys.values()].includes('key');
  }

  /** Works the links that belong to a key out again from its changes, newest first, whichever row had it. */
  async takeLooseLinks(
    key: string,
    entries: AsyncIterable<AuditEntry> | Iterable<AuditEntry>,
  ): Promise<void> {
    const isLoose = (name: string): boolean => this.linkKeys.get(name) === 'key';
    for (const name of this.links.keys()) if (isLoose(name)) this.links.delete(name);
    const newest = BigInt(this.latest?.id ?? 0);
    for await (const entry of entries) {
      if (entry.entityId !== fitText(key, ENTITY_ID_LENGTH) || BigInt(entry.id) > newest) continue;
      const action = actionOf(entry, this.linkKeys);
      if (action !== 'link' && action !== 'unlink' && action !== 'baseline') continue;
      const { values } = sideOf(entry, action === 'unlink' ? 'oldValues' : 'newValues');
      for (const [name, ids] of Object.entries(values)) {
        if (isLoose(name)) this.takeIds(name, ids, action !== 'unlink', entry);
      }
      if (action === 'baseline') return;
    }
  }

  take(entry: AuditEntry): void {
    const action = actionOf(entry, this.linkKeys);
    const isGone = action === 'delete' || entry.entityId !== fitText(this.key, ENTITY_ID_LENGTH);
    this.latest ??= entry;
    if (action === 'link' || action === 'unlink') {
      // A cascade may unlink a row after the entry of its deletion.
      if (!this.deciding) this.exists = true;
      return this.takeLinks(entry, action === 'link');
    }
    if (!this.deciding) [this.deciding, this.exists] = [entry, !isGone];
    // Older entries belong to an earlier row with the same key.
    this.done = isGone;
    if (isGone) return;
    const { values, blank } = sideOf(entry, 'newValues');
    const isOrigin = action !== 'update';
    for (const [key, value] of Object.entries(values)) {
      if (isOrigin && (this.linkKeys.has(key) || this.links.has(key))) this.takeIds(key, value, true, entry);
      else if (!this.blank && !this.fields.has(key)) this.fields.set(key, { value, entryId: entry.id });
    }
    this.blank ??= blank;
    if (action === 'baseline') this.linksBlank ??= blank;
    // It came with links, which are in the entries of its former tenant.
    if (entry.meta?.[TENANT_MOVE] === 'in') this.linksBlank ??= 'not_recorded';
    this.done = this.hasOrigin = isOrigin;
    this.key = entry.formerEntityId ?? this.key;
  }

  /** The many-to-many relations that the entity or its entries have. */
  get relations(): string[] {
    return [...new Set([...this.linkKeys.keys(), ...this.links.keys()])];
  }

  /** The ids in a relation, or why they are unknown; undefined if the trail began too late to have them all. */
  linked(key: string): Recorded | UnknownReason | undefined {
    const set = this.links.get(key);
    const unknown = this.linksBlank ?? set?.unknown;
    if (unknown || !this.hasOrigin) return unknown;
    if (this.mayBeRenamed(key, set)) return 'not_recorded';
    const ids = [...(set?.linked ?? [])].flatMap(([id, isLinked]): unknown[] =>
      isLinked ? [JSON.parse(id)] : [],
    );
    return { value: sortedIds(ids), entryId: set?.entryId ?? '' };
  }

  /** Links under a name that no relation has may be this one's, if they all come before its own. */
  private mayBeRenamed(key: string, own: LinkSet | undefined): boolean {
    const isEarlier = ({ entryId }: LinkSet): boolean => !own || BigInt(entryId) < BigInt(own.oldestId);
    return (
      this.linkKeys.has(key) &&
      [...this.links].some(
        ([name, set]) =>
          !this.linkKeys.has(name) && isEarlier(set) && [...set.linked.values()].includes(true),
      )
    );
  }

  private takeLinks(entry: AuditEntry, isLinked: boolean): void {
    const { values, blank } = sideOf(entry, isLinked ? 'newValues' : 'oldValues');
    this.linksBlank ??= blank;
    for (const [key, ids] of Object.entries(values)) this.takeIds(key, ids, isLinked, entry);
  }

  private takeIds(key: string, ids: unknown, isLinked: boolean, entry: AuditEntry): void {
    const set: LinkSet = this.links.get(key) ?? { linked: new Map(), entryId: entry.id, oldestId: entry.id };
    this.links.set(key, set);
    set.oldestId = entry.id;
    set.unknown ??= markerIn(ids) ?? (Array.isArray(ids) ? undefined : 'not_recorded');
    for (const id of Array.isArray(ids) ? ids : []) {
      if (!set.linked.has(JSON.stringify(id))) set.linked.set(JSON.stringify(id), isLinked);
    }
  }
}

/** What the trail says of many records now, by the keys as given. */
export async function rewindAll(
  changes: RecordChanges,
  keys: readonly string[],
  linkKeys: LinkKeys,
): Promise<Map<string, Rewind>> {
  const given = new Map(keys.map((key) => [fitText(key, ENTITY_ID_LENGTH), key]));
  const states = new Map<string, Rewind>();
  for await (const [key, entries] of changes.ofKeys([...given.keys()])) {
    const state = new Rewind(key, linkKeys);
    if (!entries || entries.some(({ formerEntityId }) => formerEntityId !== null)) {
      await state.run(changes);
    } else {
      for (const entry of entries) if (!state.done) state.take(entry);
      if (state.hasLooseLinks) await state.takeLooseLinks(key, entries);
    }
    states.set(given.get(key)!, state);
  }
  return states;
}
