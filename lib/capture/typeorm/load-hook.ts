import type { DataSource, EntityMetadata } from 'typeorm';
import { DriverUtils } from 'typeorm/driver/DriverUtils.js';
import { dataSourceOf } from '../../storage/database.js';
import type { ColumnMetadata } from '../plan/column-kind.js';
import { replace } from './hooks.js';

// As in hooks.ts: the prototype is changed once for the process, and the symbols are registered so
// that two copies of the package share the hook. It is made only if some entity records reads.
const WATCHER = Symbol.for('nestjs-audit-chain.load-watcher');
const HOOKED = Symbol.for('nestjs-audit-chain.loads-hooked');

export type RawRow = Record<string, unknown>;

/** One entity that a query selects from: the main one, or a joined one. */
export interface Source {
  metadata: EntityMetadata;
  /** Where a raw row has a column, if the query has selected it. */
  keyOf(column: ColumnMetadata): string;
}

/** What is told of the queries that load entities from one data source. */
export interface LoadWatcher {
  /** Returns the work that it has started, if any. The query still holds its connection. */
  loaded(sources: Source[], rows: RawRow[]): Promise<void> | undefined;
  /** The query that led to `work` has given its connection back, and is about to return. */
  released(work: Promise<void>): Promise<void>;
}

/** What the hook relies on in TypeORM's select builder. */
interface SelectBuilder {
  queryRunner?: object;
  expressionMap: {
    options: string[];
    aliases: { name: string; hasMetadata: boolean; metadata: EntityMetadata }[];
    selects: { selection: string; aliasName?: string }[];
  };
  executeEntitiesAndRawResults(runner: object): Promise<{ raw: RawRow[] }>;
  getRawAndEntities(): Promise<unknown>;
  getManyAndCount(): Promise<unknown>;
}

type Watched = DataSource['driver'] & { [WATCHER]?: LoadWatcher };

function watcherOf(builder: SelectBuilder): LoadWatcher | undefined {
  return (dataSourceOf(builder).driver as Watched)[WATCHER];
}

function sourcesOf(builder: SelectBuilder): Source[] {
  const { aliases, selects } = builder.expressionMap;
  const { driver } = dataSourceOf(builder);
  return aliases
    .filter(({ hasMetadata }) => hasMetadata)
    .map(({ name, metadata }) => ({
      metadata,
      keyOf: ({ propertyPath, databaseName }) =>
        selects.find(({ selection }) => selection === `${name}.${propertyPath}`)?.aliasName ??
        DriverUtils.buildAlias(driver, undefined, name, databaseName),
    }));
}

/**
 * `find()`, relations of every strategy and the builders' `get...()` all end in one method. `afterLoad`
 * has no key that was not selected, and `listeners: false` turns it off.
 */
function hookSelects(prototype: SelectBuilder): void {
  const started = new WeakMap<SelectBuilder, Promise<void>>();
  replace(
    prototype,
    'executeEntitiesAndRawResults',
    (original) =>
      function (this: SelectBuilder, runner) {
        const watcher = watcherOf(this);
        // TypeORM marks so the query that fetches generated values after an insert or an update.
        if (!watcher || this.expressionMap.options.includes('create-pojo'))
          return original.call(this, runner);
        return original.call(this, runner).then((result) => {
          const work = result.raw.length ? watcher.loaded(sourcesOf(this), result.raw) : undefined;
          if (work) started.set(this, work);
          return result;
        });
      },
  );
  for (const name of ['getRawAndEntities', 'getManyAndCount'] as const) {
    replace(
      prototype,
      name,
      (original) =>
        function (this: SelectBuilder) {
          const watcher = watcherOf(this);
          // A builder with a runner of its own keeps the connection.
          if (!watcher || this.queryRunner) return original.call(this);
          return original.call(this).then(async (result) => {
            const work = started.get(this);
            if (work && started.delete(this)) await watcher.released(work);
            return result;
          });
        },
    );
  }
}

/** Starts telling `watcher` about the loads of a data source. Returns how to stop. */
export function watchLoads(dataSource: DataSource, watcher: LoadWatcher): () => void {
  const prototype = Object.getPrototypeOf(dataSource.createQueryBuilder()) as SelectBuilder;
  if (!Object.hasOwn(prototype, HOOKED)) {
    hookSelects(prototype);
    Object.defineProperty(prototype, HOOKED, { value: true });
  }
  const driver = dataSource.driver as Watched;
  driver[WATCHER] = watcher;
  return () => void (driver[WATCHER] = undefined);
}
