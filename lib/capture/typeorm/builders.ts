import type { DataSource, EntityMetadata, ObjectLiteral } from 'typeorm';
import { AuditSetupError } from '../../entry/errors.js';
import type { ColumnMetadata } from '../plan/column-kind.js';
import type { TablePlan } from '../plan/table-plan.js';
import { columnsSetBy } from '../statements/conflict-clause.js';
import {
  Expression,
  type Bound,
  type CaptureStrategy,
  type FilteredStatement,
  type InsertStatement,
  type Statement,
} from '../statements/statement.js';

/** What capture relies on in TypeORM's insert, update, delete and soft delete builders. */
export interface WriteBuilder {
  expressionMap: {
    queryType: string;
    mainAlias?: { name: string; tablePath?: string; hasMetadata: boolean; metadata: EntityMetadata };
    valuesSet?: ObjectLiteral | ObjectLiteral[];
    insertColumns: string[];
    insertFromSelect?: unknown;
    locallyGenerated: Record<number, ObjectLiteral>;
    onIgnore: boolean;
    /** The SQL given to `onConflict()`, which only TypeORM 0.3 has. */
    onConflict?: string;
    onUpdate?: { overwrite?: string[]; columns?: string[]; conflict?: string | string[] };
  };
  getQuery(): string;
  getParameters(): ObjectLiteral;
  getQueryAndParameters(): Bound;
  createCteExpression(): string;
  createWhereExpression(): string;
  createReturningExpression(type: string): string;
  createOrderByExpression?(): string;
  createLimitExpression?(): string;
  replacePropertyNamesForTheWholeQuery(sql: string): string;
}

export function unexpectedInternals(what: string): AuditSetupError {
  return new AuditSetupError(
    `This version of TypeORM does not work as nestjs-audit-chain expects (${what}), so changes could go unrecorded. Install a TypeORM version within the package's peer range.`,
  );
}

const unended = (sql: string): string =>
  sql.trimEnd().endsWith(';') ? sql.trimEnd().slice(0, -1).trimEnd() : sql;

/** The builder's statement in the terms of capture. It builds the SQL once, as TypeORM would. */
export function describeStatement(
  builder: WriteBuilder,
  table: TablePlan,
  dataSource: DataSource,
  strategy: CaptureStrategy,
): Statement {
  // A condition may end in a semicolon, and capture adds to the statement.
  const named = unended(builder.getQuery());
  const { queryType } = builder.expressionMap;
  const returning = builder.createReturningExpression(
    queryType === 'insert' || queryType === 'delete' ? queryType : 'update',
  );
  const cte = queryType === 'insert' ? '' : builder.createCteExpression();
  const parameters = builder.getParameters();
  // TypeORM 0.3 takes a third argument.
  const driver = dataSource.driver as unknown as {
    escapeQueryWithParameters(sql: string, named: object, native: object): Bound;
  };
  const bind = (text: string): Bound =>
    driver.escapeQueryWithParameters(...shieldNames(table, text, parameters), {});
  const [plain, returns] = [driver.escapeQueryWithParameters(named, parameters, {}), returning !== ''];
  const valueIn = (values: ObjectLiteral | undefined, column: ColumnMetadata): unknown =>
    sentValue(builder, values, column, dataSource);
  if (queryType === 'insert') return describeInsert(builder, { table, plain, returns }, valueIn, strategy);

  const resolve = (sql: string): string => sql && builder.replacePropertyNamesForTheWholeQuery(sql);
  const parts = {
    where: unended(resolve(builder.createWhereExpression())),
    returning: resolve(returning && ` RETURNING ${returning}`),
    order: resolve((builder.createOrderByExpression?.() ?? '') + (builder.createLimitExpression?.() ?? '')),
  };
  const tail = (parts.where + parts.returning + parts.order).trimEnd();
  if (!named.endsWith(tail)) throw unexpectedInternals('a statement does not end in its condition');
  const assigned: FilteredStatement['assigned'] = ({ metadata }) => {
    if (queryType !== 'update' || !metadata.isUpdate) return undefined;
    const value = valueIn(builder.expressionMap.valuesSet, metadata);
    return value instanceof Expression ? new Expression(resolve(` ${value.sql}`)) : value;
  };
  return {
    table,
    plain,
    returns,
    where: parts.where,
    returning: parts.returning,
    order: parts.order,
    kind: queryType === 'delete' ? 'delete' : 'update',
    cte: resolve(cte),
    head: named.slice(0, named.length - tail.length),
    bind,
    assigned,
  };
}

/**
 * Capture names columns that the application's statement does not, and TypeORM looks for parameters
 * inside quotes too. What a function parameter returns is put in as it is, and not searched again.
 */
function shieldNames(table: TablePlan, text: string, parameters: ObjectLiteral): [string, ObjectLiteral] {
  for (const [at, name] of table.namesWithColon.entries()) {
    const key = `__audit_name${at}`;
    text = text.replaceAll(name, `:${key} `);
    parameters = { ...parameters, [key]: () => name };
  }
  return [text, parameters];
}

/** What TypeORM sends for a column. A builder that names a table it has no metadata for takes column names. */
function sentValue(
  builder: WriteBuilder,
  values: ObjectLiteral | undefined,
  column: ColumnMetadata,
  dataSource: DataSource,
): unknown {
  if (!values) return undefined;
  const { hasMetadata } = builder.expressionMap.mainAlias!;
  const own = hasMetadata
    ? builder.expressionMap.mainAlias!.metadata.findColumnWithDatabaseName(column.databaseName)
    : undefined;
  const value: unknown = hasMetadata ? own?.getEntityValue(values) : values[column.databaseName];
  if (typeof value === 'function') return new Expression((value as () => string)());
  return own && value !== undefined ? dataSource.driver.preparePersistentValue(value, own) : value;
}

function describeInsert(
  builder: WriteBuilder,
  { table, plain, returns }: Pick<InsertStatement, 'table' | 'plain' | 'returns'>,
  valueIn: (values: ObjectLiteral | undefined, column: ColumnMetadata) => unknown,
  { updatesOnAnyKey = false, omitsCounters = false }: CaptureStrategy,
): InsertStatement {
  const { valuesSet, insertFromSelect, insertColumns, locallyGenerated, onIgnore, onUpdate, mainAlias } =
    builder.expressionMap;
  const rows = insertFromSelect
    ? undefined
    : Array.isArray(valuesSet)
      ? (valuesSet as ObjectLiteral[])
      : [valuesSet];
  const clause = updatesOnAnyKey ? undefined : builder.expressionMap.onConflict;
  const written = clause
    ? columnsSetBy(
        clause,
        table.metadata.columns.map((column) => column.databaseName),
      )
    : undefined;
  const overwrites = clause ? (written ?? []) : (onUpdate?.overwrite ?? onUpdate?.columns ?? []);
  const updates = (written !== undefined || overwrites.length > 0) && (!onIgnore || updatesOnAnyKey);
  const isLeftOut = ({ isGenerated, generationStrategy }: ColumnMetadata): boolean =>
    isGenerated && (!rows || (omitsCounters && generationStrategy === 'increment'));
  const isListed = (column: ColumnMetadata): boolean =>
    insertColumns.length
      ? insertColumns.includes(column.propertyPath) || insertColumns.includes(column.databaseName)
      : column.isInsert && !isLeftOut(column);
  return {
    table,
    plain,
    returns,
    kind: 'insert',
    rowCount: rows?.length,
    onConflict: updates ? 'update' : onIgnore || onUpdate || clause ? 'ignore' : 'fail',
    overwrites: updates ? overwrites : [],
    conflictTarget:
      !clause && !updatesOnAnyKey && Array.isArray(onUpdate?.conflict) ? onUpdate.conflict : undefined,
    uniqueKeys: table.uniqueKeys,
    alias: mainAlias!.name === mainAlias!.tablePath ? table.path : table.dialect.quote(mainAlias!.name),
    given(column, row) {
      if (!isListed(column)) return undefined;
      if (!rows || column.isDiscriminator || column.isVersion) return new Expression('');
      const value = valueIn(rows[row], column);
      return value === undefined && locallyGenerated[row]
        ? (column.getEntityValue(locallyGenerated[row]) as unknown)
        : value;
    },
  };
}
