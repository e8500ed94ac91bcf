import type { DataSource } from 'typeorm';
import { declaredOptions } from '../plan/audited.decorator.js';
import { isTapped } from './hooks.js';

function isDataSource(value: unknown): value is DataSource {
  // Reading a property of an arbitrary provider could set off a proxy; asking for its own one is safer.
  const tag = typeof value === 'object' && value && Object.getOwnPropertyDescriptor(value, '@instanceof');
  return Boolean(tag && tag.value === Symbol.for('DataSource'));
}

/** The `@Audited()` entities of those data sources among the providers that the module is not attached to. */
export function uncoveredEntities(providers: Iterable<unknown>): string[] {
  return [...new Set(providers)]
    .filter(isDataSource)
    .filter((dataSource) => !isTapped(dataSource))
    .flatMap(({ entityMetadatas }) => entityMetadatas)
    .filter(({ target }) => declaredOptions(target).length)
    .map(({ name }) => name);
}
