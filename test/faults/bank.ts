// The application under test: POST /transfers moves money between two accounts in one transaction.
import 'reflect-metadata';
import { Body, Controller, Get, Module, Post } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { TypeOrmModule } from '@nestjs/typeorm';
import { AuditModule, Audited } from 'nestjs-audit-chain';
import { Column, DataSource, Entity, PrimaryColumn, QueryFailedError } from 'typeorm';

const { options, port, isolation, capture, onError, skewMs = 0 } = JSON.parse(process.argv[2]);

if (skewMs) {
  const RealDate = Date;
  globalThis.Date = class extends RealDate {
    constructor(...args: unknown[]) {
      super(...((args.length ? args : [RealDate.now() + skewMs]) as [number]));
    }
    static override now = () => RealDate.now() + skewMs;
  } as DateConstructor;
}

@Entity()
@Audited()
class Account {
  @PrimaryColumn() id: number;
  @Column() balance: number;
  /** How often the row has been changed. */
  @Column() moves: number;
}

@Entity()
@Audited()
class Transfer {
  @PrimaryColumn() id: string;
  @Column() amount: number;
}

const isConflict = (error: any) =>
  error instanceof QueryFailedError &&
  ['40001', '40P01', 'ER_LOCK_DEADLOCK'].includes(error.driverError.code);

@Controller()
class BankController {
  constructor(private readonly dataSource: DataSource) {}

  @Post('transfers')
  async transfer(@Body() { id, from, to, amount }: any) {
    for (let retries = 0; ; retries++) {
      try {
        await this.dataSource.transaction(isolation ?? 'READ COMMITTED', async (manager) => {
          await manager.save(Transfer, { id, amount });
          for (const [account, change] of [
            [from, -amount],
            [to, amount],
          ]) {
            await manager.update(Account, account, {
              balance: () => `balance + (${Number(change)})`,
              moves: () => 'moves + 1',
            });
          }
        });
        return { retries };
      } catch (error) {
        if (!isConflict(error)) throw error;
      }
    }
  }

  @Get('heap')
  heap() {
    gc!();
    return { bytes: process.memoryUsage().heapUsed };
  }
}

@Module({
  imports: [
    TypeOrmModule.forRoot({
      ...options,
      entities: [Account, Transfer],
      poolSize: 4,
      retryDelay: 200,
      retryAttempts: 200,
    }),
    AuditModule.forRoot({
      migrate: true,
      onError,
      capture,
      chain: { keys: [{ id: 'one', secret: 'a secret for the fault script only' }] },
    }),
  ],
  controllers: [BankController],
})
class BankModule {}

const quiet = () => undefined;
const error = (message: unknown) => /entr(y was|ies were) lost/.test(String(message)) && console.log(message);
const app = await NestFactory.create(BankModule, {
  logger: { log: quiet, warn: quiet, error },
  forceCloseConnections: true,
});
await app.enableShutdownHooks().listen(port, '127.0.0.1');
