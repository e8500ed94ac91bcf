import type { EntityPlan } from '../capture/plan/entity-plan.js';
import { BATCH_ROWS, type Row } from '../capture/plan/table-plan.js';
import { ERASED, REDACTED, type Values } from '../entry/audit-entry.js';
import { canonicalJson, omitted, type JsonRules } from '../entry/canonical-json.js';
import type { Recorder } from '../recording/pipeline/recorder.js';
import { redactSettings, secretMembers, secretNames } from '../recording/pipeline/secret-names.js';
import type { ScanOptions, ScanProgress } from './all-records.js';
import { linkedIds } from './live-rows.js';
import { isOmitted } from './markers.js';
import { rewindAll, type Recorded, type Rewind } from './rewind.js';
import type { SubjectTable } from './subject-table.js';
import { reading, rowPages, type ReadingParts, type Workspace } from './workspace.js';

/** A row that differs from what its trail says. */
export interface Drift {
  entityType: string;
  entityId: string;
  /** The tenant's schema that the row is in, where a search without `tenantId` has gone through several. */
  tenantSchema?: string;
  /**
   * `added`: the row is there, and its trail is empty or ends in a deletion. `removed`: the row is
   * gone, and no entry says so. `untracked`: it has no entries, but they may have been pruned.
   */
  kind: 'changed' | 'added' | 'removed' | 'untracked';
  /** For `changed`, the fields that differ. */
  fields: string[];
  /** What the trail says of those fields. */
  expected: Values;
  /** What the row holds, masked as in an entry. */
  actual: Values;
}

/** What `findDrift()` and `streamDrift()` take besides the entity. */
export type DriftOptions = ScanOptions;

/** How a stored `entityId` ends if the key was too long for it. */
const SHORTENED = /…\[sha256:[\da-f]{64}\]$/;

function recordedIn(state: Rewind, key: string, isLink: boolean): Recorded | undefined {
  const found = isLink ? state.linked(key) : state.fields.get(key);
  return typeof found === 'string' ? undefined : found;
}

/** Older entries have MySQL's FLOAT with the six digits that the server shows. */
function isOlderFloat({ fields }: EntityPlan, key: string, recorded: unknown, value: unknown): boolean {
  if (typeof value !== 'number' || !fields.find((field) => field.key === key)?.column.isWidened) return false;
  // The server rounds a tie to the even digit, and JavaScript upwards.
  const near = [1, 1 - 1e-12].map((factor) => Number((Math.fround(value) * factor).toPrecision(6)));
  return near.includes(recorded as number);
}

/** Compares an entity's table with its trail, a page at a time. It takes no lock. */
export class DriftSearch {
  private readonly rules: JsonRules;
  /** Older entries were masked by the endings of names alone, and their digests taken after that. */
  private readonly olderRules: JsonRules;
  private wasPruned: boolean | undefined;

  constructor(
    private readonly parts: ReadingParts & { recorder: Recorder },
    private readonly subject: SubjectTable,
  ) {
    const { redact, limits } = parts.recorder;
    this.rules = { isSecret: secretMembers(redact), depth: limits.depth, length: Infinity };
    this.olderRules = {
      ...this.rules,
      isSecret: secretNames({ ...redactSettings(redact), harmless: [] }, false),
    };
  }

  async *run(progress: ScanProgress): AsyncGenerator<Drift> {
    const { parts, subject } = this;
    for await (const rows of rowPages(parts, subject)) {
      const byId = new Map(rows.map((row) => [subject.entity.entityId(row), row]));
      yield* await this.check([...byId.keys()], byId);
      progress.advance(rows.length);
    }
    for (const type of subject.types.filter((each) => subject.classOf(each)?.rules.audited)) {
      for (let after: string | undefined; ;) {
        const keys = await reading(parts, subject, ({ changes }) =>
          changes.keysAfter(type, after, BATCH_ROWS),
        );
        if (!keys.length) break;
        after = keys.at(-1);
        progress.advance(0);
        const absent = await reading(parts, subject, (space) => this.absent(space, keys));
        const drifts = absent.length ? await this.check(absent, new Map()) : [];
        yield* drifts.filter(({ kind, entityType }) => kind === 'removed' && entityType === type);
      }
    }
  }

  private async absent(space: Workspace, keys: string[]): Promise<string[]> {
    // A key that was shortened cannot be looked up.
    const { table, tenancy } = this.subject;
    const whole = await space.ownKeys(keys.filter((key) => !SHORTENED.test(key)));
    const present = tenancy?.sharesTable
      ? await space.own(await space.live.byId(table, whole))
      : await space.live.presentIds(table, whole);
    return whole.filter((key) => !present.has(key));
  }

  /**
   * A write may commit between the read of a row and that of its trail. So a suspect row is read
   * again between two reads of its trail, and only what no entry touched meanwhile is reported.
   */
  private async check(keys: string[], rows: Map<string, Row>): Promise<Drift[]> {
    const { parts, subject } = this;
    const { table, linkKeys } = subject;
    const { first, suspects, again, links } = await reading(parts, subject, async (space) => {
      const first = await rewindAll(await subject.reliable(space.changes), keys, linkKeys);
      const firstLinks = await this.linksOf(space, rows);
      const suspects = keys.filter((key) => {
        const state = first.get(key)!;
        return this.compare(key, rows.get(key), firstLinks.get(key), state, state);
      });
      const again = await space.own(await space.live.byId(table, suspects));
      return { first, suspects, again, links: await this.linksOf(space, again) };
    });
    if (!suspects.length) return [];
    // A reading of its own, since that first drains what triggers have seen meanwhile.
    const second = await reading(parts, subject, async ({ changes }) => {
      this.wasPruned ??= (await changes.prunedBefore()) > -Infinity;
      return rewindAll(await subject.reliable(changes), suspects, linkKeys);
    });
    return suspects.flatMap(
      (key) => this.compare(key, again.get(key), links.get(key), first.get(key)!, second.get(key)!) ?? [],
    );
  }

  private async linksOf({ live }: Workspace, rows: Map<string, Row>): Promise<Map<string, Values>> {
    const owned = new Map([...rows.keys()].map((key): [string, Values] => [key, {}]));
    for (const [table, owners] of this.subject.linksByTable(rows)) {
      const found = await live.links(table, [...owners.values()]);
      for (const key of owners.keys()) owned.get(key)![table.junction.key] = linkedIds(table, found.get(key));
    }
    return owned;
  }

  private compare(
    entityId: string,
    row: Row | undefined,
    links: Values = {},
    before: Rewind,
    after: Rewind,
  ): Drift | undefined {
    const entity = row ? this.subject.table.entityOf(row) : undefined;
    const entityType = entity?.rules.type ?? (after.deciding ?? after.latest)?.entityType ?? '';
    const drift: Drift = { entityType, entityId, kind: 'changed', fields: [], expected: {}, actual: {} };
    if (!row || !entity || !after.exists) {
      if (after.exists === Boolean(row) || before.latest?.id !== after.latest?.id) return undefined;
      return { ...drift, kind: !row ? 'removed' : !after.latest && this.wasPruned ? 'untracked' : 'added' };
    }
    // The version and the update date also move when only an excluded field changes, which gives no entry.
    const values = entity.values(
      row,
      entity.fields.filter(({ automatic }) => !automatic),
    );
    for (const [key, value] of Object.entries({ ...values, ...links })) {
      const [old, recorded] = [before, after].map((state) =>
        recordedIn(state, key, Object.hasOwn(links, key)),
      );
      if (!recorded || entity.rules.masked.has(key) || !this.differs(recorded.value, value)) continue;
      if (isOlderFloat(entity, key, recorded.value, value)) continue;
      if (!before.exists || canonicalJson(old) !== canonicalJson(recorded)) continue;
      drift.fields.push(key);
      drift.expected[key] = recorded.value;
      drift.actual[key] = JSON.parse(canonicalJson(value, this.rules));
    }
    return drift.fields.length ? drift : undefined;
  }

  /** A value that was too large to keep, or is binary, is compared by its hash. */
  private differs(recorded: unknown, value: unknown): boolean {
    if (recorded === REDACTED || recorded === ERASED || value === REDACTED) return false;
    const isDigest = isOmitted(recorded) && recorded.$omitted === 'size';
    return [this.rules, this.olderRules].every(
      (rules) =>
        canonicalJson(recorded, { ...rules, depth: Infinity }) !==
        (isDigest ? omitted(value, 'size', rules) : canonicalJson(value, rules)),
    );
  }
}
