import type { EntityPlan } from '../capture/plan/entity-plan.js';
import { parentMarks, placedRow, type Placed } from '../capture/plan/parents.js';
import type { Row } from '../capture/plan/table-plan.js';
import { logger } from '../context/logger.js';
import { outsideScope } from '../context/scope.js';
import type { AuditEntry, Values } from '../entry/audit-entry.js';
import { toAuditEntry } from '../entry/entry-row.js';
import { AuditSetupError, messageOf } from '../entry/errors.js';
import type { ParentMark } from '../entry/parent-mark.js';
import { waitAtMost } from '../entry/time-limit.js';
import { sql } from '../storage/sql.js';
import { ofTypes } from '../storage/tables/conditions.js';
import { ParentTable, createParentTable, tieOf, type ParentRow } from '../storage/tables/parent-table.js';
import { markerIn } from './markers.js';
import { BASELINE } from './step.js';
import { SubjectTable } from './subject-table.js';
import { rowPages, type ReadingParts } from './workspace.js';

/** How long a start waits for older entries to be indexed. The rest is done in the background. */
const PATIENCE_MS = 5000;
const WHOLE_ROWS = ['created', 'deleted', BASELINE];

/** What an entry from before the index says of its record's parents. */
function marksOf(
  entity: EntityPlan,
  { event, entityId, formerEntityId, oldValues, newValues }: AuditEntry,
): ParentMark[] {
  const placed = (id: string, values: Values | null): Placed => ({
    id,
    keyOf: ({ fields }) => fields.map(({ key }) => (markerIn(values?.[key]) ? undefined : values?.[key])),
  });
  if (entityId === null) return [];
  if (!WHOLE_ROWS.includes(event))
    return parentMarks(entity, placed(formerEntityId ?? entityId, oldValues), placed(entityId, newValues));
  const row = placed(entityId, newValues ?? oldValues);
  return parentMarks(entity, event === 'created' ? null : row, event === 'deleted' ? null : row);
}

/** Makes the index of children ready, and fills it for the entries and rows that are older than a `parents` option. */
export class ParentIndex {
  private readonly table: ParentTable;
  private filling: Promise<void> | undefined;
  private stopping = new AbortController();

  constructor(private readonly parts: ReadingParts) {
    this.table = new ParentTable(parts.database);
  }

  private get children(): EntityPlan[] {
    return [...this.parts.catalog.entities.values()].filter(({ parents }) => parents.length);
  }

  /** From now on new entries are indexed. Throws if an entity has parents, and the table cannot be had. */
  async open(migrates: boolean): Promise<void> {
    const { database, entries } = this.parts;
    const [child] = this.children;
    if (!child) return;
    if (!(await database.read((connection) => this.table.exists(connection)))) {
      if (!migrates) {
        throw new AuditSetupError(
          `Table "${database.tables.prefix}parents" is missing, which "parents" on ${child.rules.type} needs. Run the migrations from auditMigrations({ parents: true }), or set migrate: true.`,
        );
      }
      await database.write((connection) => createParentTable(connection, database.dialect, database.tables));
    }
    entries.target.indexing = (rows) => this.table.indexing(rows);
  }

  async start(migrates: boolean): Promise<void> {
    await this.stop();
    await this.open(migrates);
    if (!this.parts.entries.target.indexing) return;
    const { signal } = (this.stopping = new AbortController());
    this.filling = outsideScope(() => this.fill(signal)).catch((error: unknown) => {
      if (!signal.aborted)
        logger.error(
          `Older entries could not be indexed by their parents. The next start tries again: ${messageOf(error)}`,
        );
    });
    if (!(await waitAtMost(PATIENCE_MS, this.filling)))
      logger.warn(
        'Older entries are still being indexed by their parents. Until that ends, a history may lack children.',
      );
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    if (this.filling) await waitAtMost(PATIENCE_MS, this.filling);
    this.filling = undefined;
  }

  private async fill(signal: AbortSignal): Promise<void> {
    const { database, entries, catalog } = this.parts;
    for (const entity of this.children) {
      const { type } = entity.rules;
      const relations: string[] = [];
      for (const { relation } of entity.parents) {
        if (!(await database.read((connection) => this.table.isIndexed(connection, type, relation))))
          relations.push(relation);
      }
      if (!relations.length) continue;
      const subject = new SubjectTable(catalog, entity);
      const add = (rows: ParentRow[]): Promise<void> => {
        signal.throwIfAborted();
        return this.addMissing(rows.filter(({ relation }) => relations.includes(relation)));
      };
      for await (const page of entries.pages(
        sql`${ofTypes([type])} AND e.kind = 'change' AND e.event <> 'read'`,
      )) {
        await add(
          page.flatMap((stored) =>
            marksOf(entity, subject.renamed(toAuditEntry(stored))).map((mark) => ({
              ...mark,
              digest: stored.row.digest,
            })),
          ),
        );
      }
      for await (const rows of this.liveRows(subject)) {
        const placed = rows
          .filter((row) => subject.table.entityOf(row) === entity)
          .map((row) => placedRow(entity, row));
        await add(
          placed.flatMap((row) => parentMarks(entity, row, row)).map((mark) => ({ ...mark, digest: null })),
        );
      }
      for (const relation of relations)
        await database.write((connection) => this.table.markIndexed(connection, type, relation));
    }
  }

  /** The application's own migrations may not have made the table yet, and then it has no rows. */
  private async *liveRows(subject: SubjectTable): AsyncGenerator<Row[]> {
    try {
      yield* rowPages(this.parts, subject);
    } catch (error) {
      if (!this.parts.database.dialect.isMissingTable(error)) throw error;
    }
  }

  /** Another start may have got this far already. A row without a digest is only for a child that has no other. */
  private async addMissing(rows: readonly ParentRow[]): Promise<void> {
    if (!rows.length) return;
    await this.parts.database.write(async (connection) => {
      const present = await this.table.of(
        connection,
        rows.map(({ childId }) => childId),
      );
      const known = new Set(present.flatMap((row) => [tieOf(row), tieOf(row) + row.digest]));
      await this.table.add(
        connection,
        rows.filter((row) => !known.has(tieOf(row) + (row.digest ?? ''))),
      );
    });
  }
}
