import { EntityManager, QueryBuilder } from 'typeorm';
import type { DataSource, EntityMetadata } from 'typeorm';
import { logger } from '../../context/logger.js';
import { currentScope } from '../../context/scope.js';
import { dataSourceOf } from '../../storage/database.js';
import { declaredOptions } from '../plan/audited.decorator.js';
import { isTapped, replace } from './hooks.js';

// Registered, so that two copies of the package warn once between them.
const EXCUSED = Symbol.for('nestjs-audit-chain.excused');
const WATCHING = Symbol.for('nestjs-audit-chain.watching-uncovered');

/** No warning is due for this data source or entity, or no further one. */
export function excuse(subject: DataSource | EntityMetadata): void {
  Object.defineProperty(subject, EXCUSED, { value: true });
}

/** Names, once each, the `@Audited()` ones among these entities of a data source that has no module. */
export function reportUncovered(dataSource: DataSource, entities: readonly EntityMetadata[]): void {
  if (isTapped(dataSource) || EXCUSED in dataSource) return;
  const due = entities.filter((each) => !(EXCUSED in each) && declaredOptions(each.target).length);
  if (!due.length) return;
  due.forEach(excuse);
  logger.warn(
    `Changes to ${due.map(({ name }) => name).join(', ')} are not recorded in spite of @Audited(): the module is not attached to their data source. Import AuditModule.forRoot({ dataSource: '<its name>' }) too, or give one that is made at run time to AuditRegistry's attach().`,
  );
}

function reportWrite(dataSource: DataSource, entity: EntityMetadata): void {
  // The module attaches when the migrations of initialize() are over.
  if (!currentScope().suppressed && !Reflect.get(dataSource, 'isInitializing'))
    reportUncovered(dataSource, [entity]);
}

/** A data source that is no provider, such as a script's or one made at run time, shows only when it writes. */
export function watchUncoveredWrites(): void {
  const prototype = QueryBuilder.prototype as QueryBuilder<object>;
  if (WATCHING in QueryBuilder) return;
  Object.defineProperty(QueryBuilder, WATCHING, { value: true });
  replace(
    prototype,
    'getQueryAndParameters',
    (original) =>
      function (this: QueryBuilder<object>) {
        const { queryType, mainAlias } = this.expressionMap;
        if (queryType !== 'select' && mainAlias?.hasMetadata)
          reportWrite(dataSourceOf(this), mainAlias.metadata);
        return original.call(this);
      },
  );
  // The one write that no builder makes.
  replace(
    EntityManager.prototype,
    'clear',
    (original) =>
      function (this: EntityManager, ...args) {
        const dataSource = dataSourceOf(this);
        if (dataSource.hasMetadata(args[0])) reportWrite(dataSource, dataSource.getMetadata(args[0]));
        return original.apply(this, args);
      },
  );
}
