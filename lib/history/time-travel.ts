import { runScope } from '../context/run-scope.js';
import { currentScope, extendScope } from '../context/scope.js';
import { anything, enforce, flag, record, shape } from '../entry/checks.js';
import { AuditInputError } from '../entry/errors.js';
import { refuseDoubt } from '../recording/pipeline/subject.js';
import type { Sql } from '../storage/sql.js';
import { SCAN_CHECKS, ScanProgress, scannedTables } from './all-records.js';
import { recordsAt } from './as-of.js';
import { Baseline, type BaselineOptions, type BaselineResult } from './baseline.js';
import { DriftSearch, type Drift, type DriftOptions } from './drift.js';
import { readPoint } from './point.js';
import { reconstruct, type Sources } from './reconstruction.js';
import type { RecordState, Snapshot } from './record-state.js';
import { Restoration, type RestoreOptions, type RestoreResult } from './restore.js';
import { RowWriter } from './row-writer.js';
import { SubjectTable, auditedTable } from './subject-table.js';
import { typeHint } from './type-names.js';
import { workspace, type HistoryParts, type Workspace } from './workspace.js';

const RESTORE_CHECK = shape({ values: record, manager: anything });
const BASELINE_CHECK = shape({ ...SCAN_CHECKS, all: flag });
const DRIFT_CHECK = shape(SCAN_CHECKS);

/** The calls that relate a record's entries to its row. */
export class TimeTravel {
  private readonly startedAt = Date.now();

  constructor(private readonly parts: HistoryParts) {}

  /** `bounds` limits the entries that may be used. With any, the table itself is not consulted. */
  async stateAt(type: unknown, id: unknown, at: unknown, bounds: readonly Sql[]): Promise<RecordState> {
    const { parts } = this;
    const { types, entityId } = this.locate(type, id);
    const point = readPoint(at);
    const entity = parts.catalog.find(types[0]);
    const subject = entity && new SubjectTable(parts.catalog, entity);
    const { state } = await parts.sessions.read((connection) => {
      const sources = this.sources(subject, workspace(parts, subject ?? types, connection, bounds));
      return reconstruct(bounds.length ? { ...sources, isLive: undefined } : sources, entityId, point);
    });
    return state;
  }

  restore(type: unknown, id: unknown, at: unknown, options: RestoreOptions): Promise<RestoreResult> {
    const { parts } = this;
    enforce(RESTORE_CHECK, options, 'restore(options)');
    const subject = auditedTable(parts, type, 'restore');
    const { entityId } = this.locate(type, id);
    const point = readPoint(at ?? null);
    return parts.sessions.use(options.manager, (session) =>
      session.change(async () => {
        // The transaction's own entries count, and must be stored to be read.
        await session.lend(() => session.read(() => Promise.resolve()));
        const space = workspace(parts, subject, session.connection);
        const found = await reconstruct(this.sources(subject, space), entityId, point);
        const restoredTo =
          'time' in point
            ? new Date(point.time).toISOString()
            : { [point.before ? 'before' : 'id']: point.entryId };
        const restoration = new Restoration(
          subject,
          space,
          new RowWriter(parts, session, space, restoredTo),
          found,
        );
        const transactionId = currentScope().transactionId ?? session.transactionId();
        return extendScope(runScope({ transactionId, context: { restoredTo } }), () =>
          restoration.apply(options.values ?? {}),
        );
      }, true),
    );
  }

  async *asOf(type: unknown, at: unknown, bounds: readonly Sql[]): AsyncGenerator<Snapshot> {
    const { parts } = this;
    const location = parts.subjects.locate(type);
    refuseDoubt(location, 'asOf');
    const point = readPoint(at ?? null);
    const hint = await typeHint(parts, type);
    if (hint) throw new AuditInputError(hint);
    const { types } = location;
    const entity = parts.catalog.find(types[0]);
    const subject = entity && new SubjectTable(parts.catalog, entity);
    yield* recordsAt(types, point, (work) =>
      parts.sessions.read((connection) =>
        work(this.sources(subject, workspace(parts, subject ?? types, connection, bounds))),
      ),
    );
  }

  async baseline(type: unknown, options: BaselineOptions): Promise<BaselineResult> {
    enforce(BASELINE_CHECK, options, 'baseline(options)');
    const subjects = scannedTables(this.parts, type, 'baseline');
    let recorded = 0;
    if (currentScope().suppressed) return { recorded };
    const progress = await new ScanProgress(options).start(this.parts, subjects);
    for (const subject of subjects)
      recorded += (await new Baseline(this.parts, subject).run(options, progress)).recorded;
    progress.finish();
    return { recorded };
  }

  async *drift(type: unknown, options: DriftOptions): AsyncGenerator<Drift> {
    enforce(DRIFT_CHECK, options, 'findDrift(options)');
    const subjects = scannedTables(this.parts, type, 'findDrift');
    const progress = await new ScanProgress(options).start(this.parts, subjects);
    for (const subject of subjects) yield* new DriftSearch(this.parts, subject).run(progress);
    progress.finish();
  }

  private locate(type: unknown, id: unknown): { types: string[]; entityId: string } {
    const location = this.parts.subjects.locate(type, id);
    const { types, entityId } = location;
    refuseDoubt(location, 'snapshot');
    if (entityId === null)
      throw new AuditInputError('The id of the record is missing. Give it after the entity.');
    return { types, entityId };
  }

  private sources(subject: SubjectTable | undefined, { changes, live }: Workspace): Sources {
    // The table of an entity that is not audited is none of the trail's business.
    const table = subject?.table.isRecorded ? subject.table : undefined;
    const isLive = async (key: string): Promise<boolean> =>
      Boolean(table && (await live.presentIds(table, [key])).has(key));
    return { changes, subject, startedAt: this.startedAt, isLive };
  }
}
