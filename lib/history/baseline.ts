import { setTimeout as sleep } from 'node:timers/promises';
import { encodeChange } from '../capture/change-facts.js';
import type { Row } from '../capture/plan/table-plan.js';
import { logger } from '../context/logger.js';
import type { Values } from '../entry/audit-entry.js';
import type { EntryRow } from '../entry/entry-row.js';
import { AuditRecordError } from '../entry/errors.js';
import type { Recorder, Stamp } from '../recording/pipeline/recorder.js';
import type { Session } from '../recording/transactions/session.js';
import type { ScanOptions, ScanProgress } from './all-records.js';
import { linkedIds } from './live-rows.js';
import { rewindAll } from './rewind.js';
import { BASELINE } from './step.js';
import type { SubjectTable } from './subject-table.js';
import { reading, rowPages, workspace, type ReadingParts } from './workspace.js';

/** What `baseline()` takes besides the entity. */
export interface BaselineOptions extends ScanOptions {
  /** Records every row, also those that the trail holds whole: after a migration that changed them, say. */
  all?: boolean;
}

/** What `baseline()` did. */
export interface BaselineResult {
  /** The number of rows that were given an entry. */
  recorded: number;
}

const RETRY_MS = 50;
const PATIENCE_MS = 30_000;

/** Records the rows of an entity as they are now, each page in a transaction of its own. */
export class Baseline {
  private recorded = 0;
  private readonly stamp: Stamp;

  constructor(
    private readonly parts: ReadingParts & { recorder: Recorder },
    private readonly subject: SubjectTable,
  ) {
    this.stamp = parts.recorder.stamp();
  }

  async run({ all }: BaselineOptions, progress: ScanProgress): Promise<BaselineResult> {
    const { parts, subject } = this;
    for await (const rows of rowPages(parts, subject)) {
      const keys = rows.map((row) => subject.entity.entityId(row));
      const states = all
        ? undefined
        : await reading(parts, subject, async ({ changes }) =>
            rewindAll(await subject.reliable(changes), keys, subject.linkKeys),
          );
      await this.recordAll(keys.filter((key) => !states?.get(key)!.hasOrigin));
      progress.advance(rows.length);
    }
    if (subject.tenancy?.unowned) {
      logger.warn(
        `baseline() has left out rows of ${subject.entity.rules.type} that nothing gives to a tenant. Name their column with @Audited({ tenant }), or call it without "tenantId".`,
      );
    }
    return { recorded: this.recorded };
  }

  /** It never waits for a lock while it holds one, so it cannot deadlock with the application. */
  private async recordAll(keys: string[]): Promise<void> {
    for (const deadline = Date.now() + PATIENCE_MS; keys.length; await sleep(keys.length ? RETRY_MS : 0)) {
      if (Date.now() > deadline) {
        throw new AuditRecordError(
          `Another transaction has kept ${this.subject.entity.rules.type} ${JSON.stringify(keys[0])} locked for ${PATIENCE_MS / 1000} s. Call baseline() again later; it goes on where it stopped.`,
        );
      }
      const wanted = keys;
      keys = await this.parts.sessions.use(undefined, (session) =>
        session.change(
          () => this.subject.tenancy!.within(session.connection, () => this.recordFree(session, wanted)),
          true,
        ),
      );
    }
  }

  /** The locks keep a change from getting between the read and the entry. Returns the keys that others have locked. */
  private async recordFree(session: Session, keys: string[]): Promise<string[]> {
    const { subject } = this;
    const space = workspace(this.parts, subject, session.connection);
    const { live } = space;
    await session.settle();
    const rows = await live.byId(subject.table, keys, 'free');
    const busy = await live.presentIds(
      subject.table,
      keys.filter((key) => !rows.has(key)),
    );
    const links = new Map([...rows.keys()].map((key): [string, Values] => [key, {}]));
    for (const [table, owners] of subject.linksByTable(rows)) {
      const locked = await live.links(table, [...owners.values()], 'free');
      const seen = await live.links(table, [...owners.values()]);
      for (const key of owners.keys()) {
        if ((seen.get(key)?.length ?? 0) > (locked.get(key)?.length ?? 0)) busy.add(key);
        links.get(key)![table.junction.key] = linkedIds(table, locked.get(key));
      }
    }
    const entries: EntryRow[] = [];
    for (const [key, row] of await space.own(rows)) {
      const entry = busy.has(key) ? undefined : await this.entryFor(session, row, links.get(key)!);
      if (entry) entries.push(entry);
    }
    await session.add(entries);
    this.recorded += entries.length;
    return [...busy];
  }

  /** It passes the code that shapes the entity's creations, which may be there to keep something out of the trail. */
  private async entryFor(session: Session, row: Row, links: Values): Promise<EntryRow | undefined> {
    const { recorder } = this.parts;
    const entity = this.subject.table.entityOf(row);
    const { rules } = entity;
    const newValues = { ...entity.values(row), ...links };
    const facts = { entityType: rules.type, entityId: entity.entityId(row), newValues };
    const stamp = this.subject.tenancy!.stamp(this.stamp, entity.tenantOf(row));
    const draft = recorder.draft(stamp, { kind: 'change', event: BASELINE, hook: BASELINE, ...facts });
    const { when, customLogger } = rules.shapersFor('create') ?? rules.options;
    const change = { entity, pair: [row, row] };
    if (!recorder.shapes({ when, customLogger })) return encodeChange(recorder, draft, change);
    const args = {
      doc: entity.doc(row),
      previousDoc: undefined,
      changedFields: Object.keys(newValues),
      manager: session.runner.manager,
    };
    const shaped = await session.lend(() =>
      recorder.shape(draft, { ...args, operation: 'create' }, { when, customLogger }),
    );
    return shaped ? encodeChange(recorder, shaped, change) : undefined;
  }
}
