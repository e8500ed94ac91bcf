import { DataSource } from 'typeorm';
import type { QueryRunner } from 'typeorm';

const factoryOf = (owner: DataSource): unknown => Reflect.get(owner, 'createQueryRunner');
const TYPEORMS_OWN = factoryOf(DataSource.prototype);

/**
 * Transactional tests send all of a data source's statements down one runner, and roll that back. They
 * give it to the root manager, or have `createQueryRunner()` return it. Returns how to look for that runner.
 */
export function watchPinning(dataSource: DataSource): () => QueryRunner | undefined {
  const { manager } = dataSource;
  const ours = factoryOf(dataSource);
  return () => {
    if (manager.queryRunner?.isTransactionActive) return manager.queryRunner;
    if (factoryOf(dataSource) === ours && factoryOf(DataSource.prototype) === TYPEORMS_OWN) return undefined;
    const runner = dataSource.createQueryRunner();
    if (!runner.isTransactionActive) return undefined;
    // SQLite's runner is always the same, and its transaction anyone's, but TypeORM gives it a new manager each time.
    const before = runner.manager;
    return dataSource.createQueryRunner().manager === before ? runner : undefined;
  };
}
