// One application, which runs on either version of the package. So it imports only types from it.
import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { TypeOrmModule } from '@nestjs/typeorm';
import type * as Package from 'nestjs-audit-chain';
import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm';
import type { DataSourceOptions } from 'typeorm';

export async function startInstance(
  { AuditModule, Audited, PersonalData, ...services }: typeof Package,
  database: DataSourceOptions,
  options: Package.AuditOptions,
) {
  @Entity()
  @Audited()
  class Customer {
    @PrimaryColumn() id: number;
    @PersonalData() @Column() name: string;
    @Column() visits: number;
  }

  @Entity()
  @Audited()
  class Voucher {
    @PrimaryColumn() id: number;
  }

  const orm = TypeOrmModule.forRoot({ ...database, entities: [Customer, Voucher], retryAttempts: 0 });
  @Module({ imports: [orm, AuditModule.forRoot(options)] })
  class AppModule {}

  const problems: unknown[] = [];
  const note = (message: unknown) => void problems.push(message);
  const logger = { log() {}, warn: note, error: note };
  const app = await NestFactory.createApplicationContext(AppModule, { logger, abortOnError: false });
  const { manager } = app.get(DataSource);
  const audit = app.get(services.AuditService);
  const chain = app.get(services.AuditChainService);
  const lifecycle = app.get(services.AuditLifecycleService);
  const query = app.get(services.AuditQueryService);

  return {
    chain,
    write: (userId: string, ids: number[]) =>
      audit.run({ userId }, async () => {
        for (const id of ids) {
          await manager.insert(Customer, { id, name: `Name ${id}`, visits: 0 });
          await manager.transaction(async (inner) => {
            await inner.increment(Customer, { id }, 'visits', 1);
            await inner.insert(Voucher, { id });
          });
          await manager.delete(Voucher, id);
          await chain.seal();
        }
      }),
    erase: (id: number) => lifecycle.erase({ entity: Customer, id, reason: 'Ticket 1' }),
    prune: () =>
      lifecycle.prune({ before: new Date(Date.now() + 1000), type: Voucher, includeChained: true }),
    entries: async () => (await query.find({ limit: 1000 })).items,
    checkpoint: () => chain.checkpoint(),
    verify: (checkpoint: string) => chain.verifyChain({ checkpoint }),
    problems: async () => problems,
    close: () => app.close(),
  };
}

export type Instance = Awaited<ReturnType<typeof startInstance>>;
