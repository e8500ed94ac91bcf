import { Inject, Module, type OnModuleInit } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import type { DataSource } from 'typeorm';
import { logger } from '../../context/logger.js';
import { declaredOptions } from '../plan/audited.decorator.js';
import { isTapped } from './hooks.js';

function isDataSource(value: unknown): value is DataSource {
  // Reading a property of an arbitrary provider could set off a proxy; asking for its own one is safer.
  const tag = typeof value === 'object' && value && Object.getOwnPropertyDescriptor(value, '@instanceof');
  return Boolean(tag && tag.value === Symbol.for('DataSource'));
}

/** The `@Audited()` entities of those data sources among the providers that the module is not attached to. */
function uncoveredEntities(providers: Iterable<unknown>): string[] {
  return [...new Set(providers)]
    .filter(isDataSource)
    .filter((dataSource) => !isTapped(dataSource))
    .flatMap(({ entityMetadatas }) => entityMetadatas)
    .filter(({ target }) => declaredOptions(target).length)
    .map(({ name }) => name);
}

/** Reports, once for the application, the `@Audited()` entities whose changes nothing would record. */
@Module({})
export class AuditCoverageModule implements OnModuleInit {
  constructor(@Inject(ModulesContainer) private readonly modules: ModulesContainer) {}

  onModuleInit(): void {
    const providers = [...this.modules.values()].flatMap((module) => [...module.providers.values()]);
    const names = uncoveredEntities(providers.map(({ instance }): unknown => instance));
    if (!names.length) return;
    logger.warn(
      `Changes to ${names.join(', ')} are not recorded in spite of @Audited(): the module is not attached to their data source. Import AuditModule.forRoot({ dataSource: '<its name>' }) too.`,
    );
  }
}
