import { Inject, Module } from '@nestjs/common';
import type { OnModuleInit } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import type { DataSource } from 'typeorm';
import { reportUncovered, watchUncoveredWrites } from './uncovered.js';

function isDataSource(value: unknown): value is DataSource {
  // Reading a property of an arbitrary provider could set off a proxy; asking for its own one is safer.
  const tag = typeof value === 'object' && value && Object.getOwnPropertyDescriptor(value, '@instanceof');
  return Boolean(tag && tag.value === Symbol.for('DataSource'));
}

// On import, since a script that loads the entities may never start a module.
watchUncoveredWrites();

/** Reports, once for the application, the `@Audited()` entities whose changes nothing would record. */
@Module({})
export class AuditCoverageModule implements OnModuleInit {
  constructor(@Inject(ModulesContainer) private readonly modules: ModulesContainer) {}

  onModuleInit(): void {
    const providers = [...this.modules.values()].flatMap((module) => [...module.providers.values()]);
    const dataSources = providers.map(({ instance }): unknown => instance).filter(isDataSource);
    for (const dataSource of dataSources) reportUncovered(dataSource, dataSource.entityMetadatas);
  }
}
