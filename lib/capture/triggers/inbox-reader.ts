import type { AuditDraft } from '../../entry/audit-entry.js';
import { parseValues, type EntryRow } from '../../entry/entry-row.js';
import { messageOf } from '../../entry/errors.js';
import { isEntryRow } from '../../recording/background/spool-format.js';
import type { Recorder } from '../../recording/pipeline/recorder.js';
import type { Shapers } from '../../recording/pipeline/shaping.js';
import type { Database, Work } from '../../storage/database.js';
import type { InboxRow, Twin } from '../../storage/tables/inbox-table.js';
import { encodeChange, type Change } from '../change-facts.js';
import { LinkOwners } from '../link-owners.js';
import type { Catalog } from '../plan/catalog.js';
import { strangerStamp, type Claims } from './claims.js';
import { readImages } from './images.js';
import {
  changesIn,
  dropTwins,
  isSeen,
  keyMoves,
  putParentsFirst,
  withLinksTogether,
  withoutRepeats,
  type Seen,
} from './reconciling.js';
import type { Carrier } from './trigger-dialect.js';

/** A time in which the changes of a table could go unrecorded. */
export interface Gap {
  table: string;
  /** A `TriggerState`, `removed`, `unreadable` for what a trigger could not read, or `set_aside` for what the drain could not. */
  reason: string;
  /** When it was mended, if it has been. */
  until?: Date;
}

/** What some rows of the inbox come to. */
export interface Reading {
  entries: EntryRow[];
  /** The ids of the rows that are dealt with. */
  done: string[];
  unreadable: { row: InboxRow; problem: string }[];
  gaps: Gap[];
  twins: string[];
}

/** Runs the user's code over a change. Null if that code drops it. */
export type Shape = (
  change: Change,
  draft: AuditDraft,
  shapers: Shapers,
  seen: Seen,
) => Promise<AuditDraft | null>;

export interface ReaderParts {
  database: Database;
  catalog(): Catalog;
  recorder: Recorder;
  claims: Claims;
  carrier: Carrier;
}

interface Told extends Pick<Seen, 'claim' | 'statement'> {
  row: InboxRow;
}

/** Takes rows of the inbox through the pipeline. */
export class InboxReader {
  constructor(private readonly parts: ReaderParts) {}

  async read(
    rows: readonly InboxRow[],
    shape: Shape,
    use: <T>(work: Work<T>) => Promise<T>,
    twinsOf?: (entityIds: string[]) => Promise<Twin[]>,
  ): Promise<Reading> {
    const reading: Reading = { entries: [], done: [], unreadable: [], gaps: [], twins: [] };
    const refuse = (refused: readonly InboxRow[], error: unknown): void => {
      for (const row of refused) reading.unreadable.push({ row, problem: messageOf(error) });
    };
    const steps: (Seen | EntryRow)[] = [];
    let last: Told | undefined;
    for (const row of rows) {
      try {
        if (row.entry === null) last = this.told(row, last);
        const step = row.entry === null ? this.see(row, last!, reading.gaps) : finished(row.entry);
        if (step) steps.push(step);
      } catch (error) {
        refuse([row], error);
      }
    }
    const ordered = withLinksTogether(withoutRepeats(steps));
    if (this.parts.carrier.childrenFirst) putParentsFirst(ordered, this.parts.catalog());
    const moves = keyMoves(ordered);
    for (const seen of ordered.filter(isSeen)) {
      try {
        seen.changes = changesIn(seen, moves);
      } catch (error) {
        refuse(seen.rows, error);
      }
    }
    const owned = ordered
      .filter(isSeen)
      .flatMap(({ changes = [], schema }) =>
        changes.filter((change) => LinkOwners.concerns(change)).map((change) => ({ change, schema })),
      );
    if (owned.length) await new LinkOwners(this.parts.database, use, true).complete(owned);
    if (twinsOf) reading.twins = await dropTwins(ordered.filter(isSeen), twinsOf);
    for (const step of ordered) {
      if (!isSeen(step)) reading.entries.push(step);
      else {
        const { length } = reading.entries;
        try {
          for (const change of step.changes ?? []) {
            const made = this.entryOf(change, step, shape);
            const entry = made instanceof Promise ? await made : made;
            if (entry) reading.entries.push(entry);
          }
        } catch (error) {
          reading.entries.length = length;
          if (!twinsOf) throw error;
          refuse(step.rows, error);
        }
      }
    }
    const refused = new Set(reading.unreadable.map(({ row }) => row));
    reading.done = rows.filter((row) => !refused.has(row)).map(({ id }) => id);
    return reading;
  }

  /** Undefined if the row calls for no entry. */
  private see(row: InboxRow, { claim, statement }: Told, gaps: Gap[]): Seen | undefined {
    const source = String(row.source);
    if (row.gap !== null) {
      const isOver = row.gap !== 'unreadable' && row.gap !== 'removed';
      return void gaps.push({
        table: source,
        reason: row.gap,
        ...(isOver && { until: new Date(row.changedAt / 1000) }),
      });
    }
    const { table, schema } = this.parts.catalog().locate(source);
    if (claim.skip === true || claim.skip?.includes(table?.metadata.tablePath ?? source)) return undefined;
    if (!table?.isRecorded) throw new Error('no running instance audits its table');
    const images = readImages(table, row);
    if (images.isPartial) gaps.push({ table: source, reason: 'unreadable' });
    return {
      rows: [row],
      table,
      schema,
      claim,
      statement: schema === null ? statement : `${statement} ${schema}`,
      images,
      pairs: [images.pair],
    };
  }

  /** The rows of a statement mostly follow each other, and share what the `last` was told. */
  private told(row: InboxRow, last: Told | undefined): Told {
    const { claims, carrier } = this.parts;
    const { context, session, statementAt } = row;
    const isSame =
      last?.row.statementAt === statementAt && last.row.context === context && last.row.session === session;
    if (
      isSame &&
      last.row.login === row.login &&
      carrier.binding(last.row, false) === carrier.binding(row, false)
    )
      return last;
    const claim = (context === null ? undefined : claims.open(row, carrier)) ?? {
      stamp: { ...strangerStamp(row), ...(context !== null && { meta: { unverifiedContext: true } }) },
    };
    return { row, claim, statement: `${session} ${statementAt} ${claim.statement}` };
  }

  /** Without a promise unless the user's code has a say. */
  private entryOf(
    change: Change,
    seen: Seen,
    shape: Shape,
  ): EntryRow | undefined | Promise<EntryRow | undefined> {
    const { recorder } = this.parts;
    const { claim, rows, table, schema } = seen;
    const { rules } = change.entity;
    const shapers = rules.shapersFor(change.operation);
    if (!shapers) return undefined;
    const draft = recorder.draft(table.schemas.stamp(claim.stamp, schema, change.tenantId), change.facts);
    draft.createdAt.setTime(Math.floor(rows.at(-1)!.changedAt / 1000));
    if (claim.shaping || !recorder.shapes(shapers)) return encodeChange(recorder, draft, change);
    return shape(change, draft, shapers, seen).then((shaped) =>
      shaped ? encodeChange(recorder, shaped, change) : undefined,
    );
  }
}

function finished(text: string): EntryRow {
  const row = parseValues(text)!;
  if (!isEntryRow(row)) throw new Error('its entry is damaged');
  return row;
}
