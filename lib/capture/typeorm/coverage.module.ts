import { Inject, Logger, Module } from '@nestjs/common';
import type { OnModuleInit } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { uncoveredEntities } from './coverage.js';

/** Reports, once for the application, the `@Audited()` entities whose changes nothing would record. */
@Module({})
export class AuditCoverageModule implements OnModuleInit {
  constructor(@Inject(ModulesContainer) private readonly modules: ModulesContainer) {}

  onModuleInit(): void {
    const providers = [...this.modules.values()].flatMap((module) => [...module.providers.values()]);
    const names = uncoveredEntities(providers.map(({ instance }): unknown => instance));
    if (!names.length) return;
    new Logger('Audit').warn(
      `Changes to ${names.join(', ')} are not recorded in spite of @Audited(): the module is not attached to their data source. Import AuditModule.forRoot({ dataSource: '<its name>' }) too.`,
    );
  }
}
