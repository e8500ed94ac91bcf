import 'reflect-metadata';
import { setTimeout as sleep } from 'node:timers/promises';
import { Logger, Module } from '@nestjs/common';
import type { INestApplication, LoggerService, ModuleMetadata } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { TypeOrmModule } from '@nestjs/typeorm';
import { AuditChainService, AuditModule, AuditQueryService, AuditService } from 'nestjs-audit-chain';
import type { AuditEntry, AuditOptions } from 'nestjs-audit-chain';
import { DataSource } from 'typeorm';
import type { DataSourceOptions } from 'typeorm';
import { createDatabase } from './databases.js';
import type { DatabaseName, TestDatabase } from './databases.js';

/** AUDIT_TEST_CAPTURE=database runs a test in that mode, unless it names one. */
export const CAPTURE = process.env.AUDIT_TEST_CAPTURE as AuditOptions['capture'];

export interface AppSetup extends ModuleMetadata {
  entities?: DataSourceOptions['entities'];
  audit?: AuditOptions<any>;
  /** Merged over the data source's options. */
  typeorm?: object;
  /** Listens on a loopback port. Without it, the application has no HTTP server. */
  http?: 'express' | 'fastify';
  /** Sees the data source before it is initialized. */
  prepare?(dataSource: DataSource): unknown;
  /** Runs before an HTTP application listens. */
  configure?(app: INestApplication): unknown;
}

/** What Nest's logger was told, as `level: message`. */
export function captureLogs(logs: string[] = []): LoggerService & { logs: string[] } {
  const at = (level: string) => (message: unknown) => void logs.push(`${level}: ${String(message)}`);
  return { logs, log: at('log'), warn: at('warn'), error: at('error') };
}

/** A running application. Given a name, it makes a database and drops it on `close()`. */
export async function startApp(on: DatabaseName | TestDatabase, setup: AppSetup = {}) {
  const db = typeof on === 'string' ? await createDatabase(on) : on;
  const drop = () => (typeof on === 'string' ? db.drop() : undefined);
  const { entities = [], audit, typeorm, http, prepare, configure, imports = [], ...metadata } = setup;
  let made: DataSource | undefined;
  const orm = TypeOrmModule.forRootAsync({
    useFactory: () => ({ ...db.options, entities, synchronize: true, retryAttempts: 0, ...typeorm }),
    dataSourceFactory: async (options) => {
      made = new DataSource(options!);
      prepare?.(made);
      return made;
    },
  });
  @Module({ ...metadata, imports: [orm, AuditModule.forRoot({ capture: CAPTURE, ...audit }), ...imports] })
  class AppModule {}

  const logger = captureLogs();
  const options = { logger, abortOnError: false, forceCloseConnections: true };
  Logger.overrideLogger(logger);
  let app: INestApplication;
  try {
    if (http === 'fastify') {
      const { FastifyAdapter } = await import('@nestjs/platform-fastify');
      app = await NestFactory.create(AppModule, new FastifyAdapter({ forceCloseConnections: true }), options);
    } else if (http) app = await NestFactory.create(AppModule, options);
    else app = (await NestFactory.createApplicationContext(AppModule, options)) as INestApplication;
    if (http) {
      await configure?.(app);
      await app.listen(0, '127.0.0.1');
    }
  } catch (error) {
    if (made?.isInitialized) await made.destroy();
    await drop();
    throw error;
  }

  const dataSource = app.get(DataSource);
  const query = app.get(AuditQueryService);
  let taken = 0n;
  /** The newest 1,000 entries, oldest first. */
  const entries = async (): Promise<AuditEntry[]> => (await query.find({ limit: 1000 })).items.reverse();
  return {
    app,
    db,
    dataSource,
    query,
    manager: dataSource.manager,
    audit: app.get(AuditService),
    chain: app.get(AuditChainService),
    logs: logger.logs,
    url: http ? await app.getUrl() : '',
    entries,
    /** Raw SQL that gets no entry in either mode of capture. */
    unrecorded: (text: string) => app.get(AuditService).withoutAudit(() => dataSource.query(text)),
    /** The entries that no earlier call has returned, oldest first. */
    async take(): Promise<AuditEntry[]> {
      const fresh = (await entries()).filter(({ id }) => BigInt(id) > taken);
      taken = BigInt(fresh.at(-1)?.id ?? taken);
      return fresh;
    },
    async close() {
      await app.close();
      await drop();
    },
  };
}

export type TestApp = Awaited<ReturnType<typeof startApp>>;

/** One application for all tests of the surrounding `describe`. Its members exist once they run. */
export function useApp(on: DatabaseName, setup: AppSetup | (() => AppSetup) = {}): TestApp {
  const running = {} as TestApp;
  beforeAll(
    async () =>
      void Object.assign(running, await startApp(on, typeof setup === 'function' ? setup() : setup)),
  );
  afterAll(() => running.close?.());
  return running;
}

/** Runs one test in an application of its own. */
export async function withApp<T>(
  on: DatabaseName | TestDatabase,
  setup: AppSetup,
  test: (t: TestApp) => Promise<T>,
) {
  const running = await startApp(on, setup);
  try {
    return await test(running);
  } finally {
    await running.close();
  }
}

/** Retries an assertion about background work until it holds. */
export async function eventually<T>(check: () => T | Promise<T>, timeoutMs = 20_000): Promise<T> {
  for (const deadline = Date.now() + timeoutMs; ; await sleep(20)) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

/** An entry as `[event, entityType, entityId, oldValues, newValues]`. */
export function brief({ event, entityType, entityId, oldValues, newValues }: AuditEntry) {
  return [event, entityType, entityId, oldValues, newValues];
}
