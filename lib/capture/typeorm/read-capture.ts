import type { DataSource } from 'typeorm';
import { currentScope } from '../../context/scope.js';
import type { Values } from '../../entry/audit-entry.js';
import type { EventRecorder, Occurrence } from '../../recording/pipeline/event-recorder.js';
import type { Losses } from '../../recording/pipeline/losses.js';
import { HOOK_OF } from '../plan/audited-options.js';
import type { Catalog } from '../plan/catalog.js';
import type { ColumnMetadata } from '../plan/column-kind.js';
import { place } from '../plan/entity-plan.js';
import { rootOf } from '../plan/entity-rules.js';
import { watchLoads, type RawRow, type Source } from './load-hook.js';

export interface ReadParts {
  dataSource: DataSource;
  catalog: Catalog;
  events: EventRecorder;
  losses: Losses;
}

/**
 * Records `read` for the entities that ask for it, and returns how to stop. The entries never use
 * the query's connection: a rollback does not undo a read, and that connection may be unable to write.
 */
export function watchReads(parts: ReadParts): () => void {
  const { dataSource, events, losses } = parts;
  if (!parts.catalog.readRoots.size) return () => undefined;

  return watchLoads(dataSource, {
    loaded(sources, rows) {
      const { suppressed, internalLoads } = currentScope();
      if (suppressed || internalLoads) return undefined;
      try {
        const { readRoots } = parts.catalog;
        const reads = new Map<string, Occurrence>();
        for (const source of sources) {
          if (readRoots.has(rootOf(source.metadata))) collectReads(parts, source, rows, reads);
        }
        return reads.size ? events.recordAllApart([...reads.values()]) : undefined;
      } catch (error) {
        losses.report(error, rows.length);
        return undefined;
      }
    },
    released: (work) => events.store.waitFor(work),
  });
}

/**
 * Works from the raw rows, which have the primary key even if the application has not selected it,
 * and which no `@AfterLoad()` method has changed. A join repeats a record, and it counts once.
 */
function collectReads(
  { dataSource, catalog }: ReadParts,
  source: Source,
  rows: readonly RawRow[],
  reads: Map<string, Occurrence>,
): void {
  const { metadata } = source;
  const keys = new Map<ColumnMetadata, string>();
  const cell = (row: RawRow, column: ColumnMetadata): unknown => {
    if (!keys.has(column)) keys.set(column, source.keyOf(column));
    return row[keys.get(column)!];
  };
  const value = (row: RawRow, column: ColumnMetadata): unknown =>
    dataSource.driver.prepareHydratedValue(cell(row, column), column);

  for (const row of rows) {
    // Nothing was selected from this entity, or an outer join found no record.
    if (metadata.primaryColumns.some((column) => (cell(row, column) ?? null) === null)) continue;
    const kind = metadata.discriminatorColumn && cell(row, metadata.discriminatorColumn);
    const own = metadata.childEntityMetadatas.find((child) => child.discriminatorValue === kind) ?? metadata;
    const plan = catalog.entities.get(own)!;
    const { rules } = plan;
    const shapers = rules.shapersFor('read');
    if (!shapers) continue;
    const entityId = plan.entityIdFor(metadata.primaryColumns.map((column) => value(row, column)));
    const key = `${rules.type}\0${entityId}`;
    if (reads.has(key)) continue;
    const tenantId =
      rules.tenant && cell(row, rules.tenant) !== undefined
        ? plan.tenantFor(value(row, rules.tenant))
        : undefined;
    reads.set(key, {
      rules,
      shapers,
      facts: {
        kind: 'change',
        event: 'read',
        hook: HOOK_OF.read,
        entityType: rules.type,
        entityId,
        tenantId,
      },
      args() {
        const doc: Values = {};
        for (const column of own.columns) {
          if (cell(row, column) !== undefined) place(doc, column, value(row, column));
        }
        return { operation: 'read', doc, previousDoc: undefined, changedFields: [] };
      },
    });
  }
}
