import type { EntityManager } from 'typeorm';
import { changesOf } from '../../capture/change-facts.js';
import type { ColumnMetadata } from '../../capture/plan/column-kind.js';
import type { EntityPlan } from '../../capture/plan/entity-plan.js';
import { fieldKey } from '../../capture/plan/field-keys.js';
import type { Row } from '../../capture/plan/table-plan.js';
import { currentScope } from '../../context/scope.js';
import { ERASED, type Values } from '../../entry/audit-entry.js';
import { suggest } from '../../entry/checks.js';
import type { EntryRow } from '../../entry/entry-row.js';
import { AuditInputError } from '../../entry/errors.js';
import type { ReadingParts } from '../../history/workspace.js';
import type { EventRecorder } from '../../recording/pipeline/event-recorder.js';
import type { Recorder, Stamp } from '../../recording/pipeline/recorder.js';
import { dataSourceOf, type Database } from '../../storage/database.js';
import type { RemovalParts } from '../removal/parts.js';
import { Erasure } from './erase.js';
import { LiveRecord, personalColumns } from './live-record.js';
import { placeholder } from './placeholders.js';
import type { AnonymizeOptions, AnonymizeResult } from './privacy-options.js';
import type { Person } from './subject-trail.js';

/** A short unique column has few values, so a random one may well be taken. */
const ATTEMPTS = 30;

/** Replaces the personal fields of a live row, then erases its trail. Safe to call again after a failure. */
export async function anonymize(
  parts: RemovalParts & ReadingParts & { events: EventRecorder },
  person: Person,
  options: AnonymizeOptions,
): Promise<AnonymizeResult> {
  const { values = {}, reason = 'Anonymized', allValues, force } = options;
  const record = LiveRecord.of(parts, person, 'anonymize');
  if (!record) {
    throw new AuditInputError(
      `anonymize() needs an entity of the data source, and "${person.types[0]}" is none. For the trail alone, use erase().`,
    );
  }
  checkFields(parts, record.entity, values);
  person.tenancy!.requireTable();
  const erasure = new Erasure(parts, person, { reason, allValues, force });
  await erasure.prepare();
  let anonymized: boolean | undefined;
  for (let attempt = 1; anonymized === undefined; attempt++) {
    try {
      anonymized = await overwrite(parts, record, values, erasure);
    } catch (error) {
      if (attempt === ATTEMPTS || !parts.database.dialect.isDuplicate(error)) throw error;
    }
  }
  return { anonymized, ...(await erasure.run()) };
}

function checkFields(parts: { database: Database }, entity: EntityPlan, values: Values): void {
  const { type, metadata } = entity.rules;
  const columns = personalColumns(entity);
  if (!columns.length) {
    throw new AuditInputError(`${type} has no personal fields to anonymize. Mark them with @PersonalData().`);
  }
  const known = columns.map(fieldKey);
  const unknown = Object.keys(values).find((key) => !known.includes(key));
  if (unknown !== undefined) {
    throw new AuditInputError(
      `"${unknown}" in values is no personal field of ${type}. ${suggest(unknown, known)}`,
    );
  }
  const referenced = parts.database.dataSource.entityMetadatas
    .flatMap(({ foreignKeys }) => foreignKeys)
    .filter((key) => key.referencedEntityMetadata.tablePath === metadata.tablePath)
    .flatMap((key) => key.referencedColumnNames);
  const key = columns.find((column) => column.isPrimary || referenced.includes(column.databaseName));
  if (key) {
    throw new AuditInputError(
      `${type}.${fieldKey(key)} is personal and is a key, which entries and other rows keep as an id. Give ${type} a key that is not personal, or change the row yourself and call erase().`,
    );
  }
}

/**
 * Writes by raw SQL and makes the entry itself. Capture would put the old values in the entry and
 * show them to custom loggers, and TypeORM would pass over columns that have `update: false`.
 */
async function overwrite(
  parts: RemovalParts & ReadingParts,
  record: LiveRecord,
  values: Values,
  erasure: Erasure,
): Promise<boolean> {
  const tenancy = erasure.person.tenancy!;
  const outcome = await parts.sessions.use(undefined, (session) =>
    session.change(
      () =>
        tenancy.within(session.connection, async () => {
          const { connection, runner } = session;
          const before = await record.lock(connection);
          if (!before) return { found: false };
          const own = await tenancy.ownRows(connection, new Map([[record.entity.entityId(before), before]]));
          if (!own.size) return { found: false };
          // The database may have matched the key in another spelling than the one that entries have.
          erasure.person = { ...erasure.person, entityId: record.entity.entityId(before) };
          await session.lend(async () => {
            erasure.reason.hide(await record.personalData(runner.manager));
            await parts.database.overwriting(connection, () =>
              session.selfRecorded(
                () => [record.table.metadata.tablePath],
                () => update(runner.manager, record, record.table.entityOf(before), values),
              ),
            );
          });
          await session.add(
            entriesFor(parts, record, [before, (await record.lock(connection))!], (owner) =>
              tenancy.stamp(erasure.stamp(), owner),
            ),
          );
          return { found: true };
        }),
      true,
    ),
  );
  return outcome.found;
}

async function update(
  manager: EntityManager,
  record: LiveRecord,
  entity: EntityPlan,
  values: Values,
): Promise<void> {
  const dataSource = dataSourceOf(manager);
  const { driver } = dataSource;
  const { type, metadata } = entity.rules;
  const { table } = record;
  const unique = new Set(table.uniqueKeys.flat().map(({ databaseName }) => databaseName));
  const parameters: unknown[] = [];
  const assignments = new Map<string, string>();
  const assign = (column: ColumnMetadata, value: unknown): void => {
    const at = parameters.push(driver.preparePersistentValue(value, column)) - 1;
    assignments.set(driver.escape(column.databaseName), driver.createParameter(column.databaseName, at));
  };

  // The database computes a generated column from the others.
  for (const column of personalColumns(entity).filter(({ asExpression }) => !asExpression)) {
    const key = fieldKey(column);
    const value =
      values[key] === undefined
        ? placeholder(column, unique.has(column.databaseName), dataSource)
        : values[key];
    if (value === undefined) {
      throw new AuditInputError(
        `${type}.${key} is NOT NULL, and there is no placeholder for it. Give one: { values: { "${key}": ... } }.`,
      );
    }
    assign(column, value);
  }
  if (!assignments.size) return;
  const { versionColumn, updateDateColumn } = metadata;
  const version = versionColumn && driver.escape(versionColumn.databaseName);
  const updateDate = updateDateColumn && driver.escape(updateDateColumn.databaseName);
  if (version && !assignments.has(version)) assignments.set(version, `${version} + 1`);
  if (updateDate && !assignments.has(updateDate)) assignments.set(updateDate, 'CURRENT_TIMESTAMP');
  const changes = [...assignments].map(([name, value]) => `${name} = ${value}`).join(', ');
  await manager.query(`UPDATE ${table.path} SET ${changes} WHERE ${record.where}`, parameters);
}

/** The placeholders are no personal data, so they stay readable and the trail goes on matching the row. */
function entriesFor(
  { recorder }: { recorder: Recorder },
  { table }: LiveRecord,
  pair: [Row, Row],
  stampFor: (owner: string | null | undefined) => Stamp,
): EntryRow[] {
  return changesOf({ table, pairs: [pair] }).flatMap(({ entity: { rules }, operation, facts, tenantId }) => {
    if (currentScope().suppressed || !rules.shapersFor(operation)) return [];
    const oldValues = Object.fromEntries(
      Object.entries(facts.oldValues ?? {}).map(([key, value]) => [
        key,
        rules.personal.has(key) ? ERASED : value,
      ]),
    );
    const draft = recorder.draft(stampFor(tenantId), { ...facts, oldValues, description: 'Anonymized.' });
    return [
      recorder.encoder.encode(draft, {
        chained: rules.chained,
        masked: rules.masked,
        harmless: rules.harmless,
        personal: new Set(),
      }),
    ];
  });
}
