import { runScope } from '../context/run-scope.js';
import { currentScope, extendScope } from '../context/scope.js';
import { canonicalJson } from '../entry/canonical-json.js';
import { anything, enforce, flag, record, shape } from '../entry/checks.js';
import { AuditInputError } from '../entry/errors.js';
import { TENANT_IDS, type TenantOptions } from '../query/criteria.js';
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
import { Tenancy } from './tenancy.js';
import { typeHint } from './type-names.js';
import { workspace, type HistoryParts, type Workspace } from './workspace.js';

const RESTORE_CHECK = shape({ values: record, manager: anything, tenantId: TENANT_IDS });
const BASELINE_CHECK = shape({ ...SCAN_CHECKS, all: flag });
const DRIFT_CHECK = shape(SCAN_CHECKS);

/** The calls that relate a record's entries to its row. */
export class TimeTravel {
  private readonly startedAt = Date.now();

  constructor(private readonly parts: HistoryParts) {}

  /** For a tenant, only its own entries are used, and the table itself is not consulted. */
  async stateAt(type: unknown, id: unknown, at: unknown, { tenantId }: TenantOptions): Promise<RecordState> {
    const { parts } = this;
    const { types, entityId } = this.locate(type, id);
    const point = readPoint(at);
    const entity = parts.catalog.find(types[0]);
    const subject = entity && new SubjectTable(parts.catalog, entity);
    return parts.sessions.read(async (connection) => {
      const question = {
        call: 'snapshot',
        table: subject?.table,
        types: subject?.types ?? types,
        entityId,
        tenantId,
      };
      const tenancy = await Tenancy.find(parts, connection, question);
      if (subject) subject.tenancy = tenancy;
      const isWhole = !tenancy.tenants && tenancy.isReachable;
      const read = async (bounds: Sql[]): Promise<RecordState> => {
        const sources = this.sources(subject, workspace(parts, subject ?? types, connection, bounds));
        return (await reconstruct(isWhole ? sources : { ...sources, isLive: undefined }, entityId, point))
          .state;
      };
      if (isWhole) return tenancy.within(connection, () => read(tenancy.bounds));
      const state = await read(tenancy.strictBounds);
      const { widerBounds } = tenancy;
      return widerBounds && state.exists ? withGaps(state, await read(widerBounds)) : state;
    });
  }

  /** What keeps a record's history to the tenant's schema that the caller works in, if it does. */
  async boundsHere(types: string[], entityId: string): Promise<Sql[]> {
    const { parts } = this;
    const { catalog, sessions } = parts;
    const entity = catalog.find(types[0]);
    const table = entity && catalog.table(entity.rules.metadata.tablePath);
    if (!table || catalog.schemas.of(table) === null || !(sessions.current() ?? catalog.schemas.isOneOfMany))
      return [];
    return sessions.read(async (connection) => {
      if ((await catalog.schemas.on(connection, table)) === null) return [];
      const question = { call: 'history', table, types, entityId, tenantId: undefined };
      return (await Tenancy.find(parts, connection, question)).bounds;
    });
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
        const { connection } = session;
        const question = { call: 'restore', entityId, tenantId: options.tenantId, writes: true };
        const tenancy = (await subject.keepTo(parts, connection, question)).requireTable();
        const space = workspace(parts, subject, connection);
        const sources = this.sources(subject, space);
        const found = await tenancy.within(connection, () =>
          reconstruct(tenancy.sharesTable ? { ...sources, isLive: undefined } : sources, entityId, point),
        );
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
        const tenantId =
          tenancy.tenantId === undefined
            ? undefined
            : tenancy.acting(parts.recorder.actor(currentScope().unit).tenantId);
        return extendScope(runScope({ transactionId, tenantId, context: { restoredTo } }), () =>
          tenancy.within(connection, () => restoration.apply(options.values ?? {})),
        );
      }, true),
    );
  }

  async *asOf(type: unknown, at: unknown, { tenantId }: TenantOptions): AsyncGenerator<Snapshot> {
    const { parts } = this;
    const location = parts.subjects.locate(type);
    refuseDoubt(location, 'asOf');
    const point = readPoint(at ?? null);
    const hint = await typeHint(parts, type);
    if (hint) throw new AuditInputError(hint);
    const { types } = location;
    const entity = parts.catalog.find(types[0]);
    const subject = entity && new SubjectTable(parts.catalog, entity);
    const question = { call: 'asOf', table: subject?.table, types, tenantId };
    const { strictBounds: bounds } = await parts.sessions.read((connection) =>
      Tenancy.find(parts, connection, question),
    );
    yield* recordsAt(types, point, (work) =>
      parts.sessions.read((connection) =>
        work(this.sources(subject, workspace(parts, subject ?? types, connection, bounds))),
      ),
    );
  }

  async baseline(type: unknown, options: BaselineOptions): Promise<BaselineResult> {
    enforce(BASELINE_CHECK, options, 'baseline(options)');
    const subjects = await scannedTables(this.parts, type, 'baseline', options);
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
    const subjects = await scannedTables(this.parts, type, 'findDrift', options);
    const progress = await new ScanProgress(options).start(this.parts, subjects);
    for (const subject of subjects) {
      const tenantSchema = subject.isOneOfSchemas && subject.tenancy!.schema;
      for await (const drift of new DriftSearch(this.parts, subject).run(progress))
        yield tenantSchema ? { ...drift, tenantSchema } : drift;
    }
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

/** Marks the fields of `state` that `fuller`, which was worked out from more entries, has otherwise. */
function withGaps(state: RecordState, fuller: RecordState): RecordState {
  const isOutdated = (name: string): boolean =>
    !Object.hasOwn(fuller.values, name) ||
    canonicalJson(fuller.values[name]) !== canonicalJson(state.values[name]);
  return { ...state, gaps: [...new Set([...state.gaps, ...Object.keys(state.values).filter(isOutdated)])] };
}
