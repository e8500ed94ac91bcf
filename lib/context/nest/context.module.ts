import { Inject, Module, type NestModule } from '@nestjs/common';
import { APP_INTERCEPTOR, ApplicationConfig, HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { scopeHttpRequests } from '../http-scope.js';
import { scopeQueueJobs } from '../jobs/bullmq.js';
import { scopeScheduledRuns } from '../jobs/schedule.js';
import { scopeSocketMessages } from '../messages/websocket.js';
import { AuditContextInterceptor } from './context.interceptor.js';
import { scopeEnhancers } from './enhancers.js';

// The module wraps these methods, and changes nothing but the scope that they run in:
//
// - @nestjs/core: the classes that run guards and interceptors and build exception filters.
// - Express, Fastify: the application's `handle()`; the first `onRequest` hook.
// - The WebSocket adapter: its three `bind` methods.
// - @nestjs/schedule: the explorer's call of a method; the registry's `add` methods.
// - @nestjs/bullmq: the processor and the events of each worker that it starts.
//
// It also wraps `connectMicroservice()` and `LazyModuleLoader.load()`, to find the decorated methods in
// time.

/** Gives each request, message and job a scope. Nest makes one instance, however many data sources are audited. */
@Module({ providers: [{ provide: APP_INTERCEPTOR, useClass: AuditContextInterceptor }] })
export class AuditContextModule implements NestModule {
  private readonly scoped = new WeakSet<object>();

  // All of it happens here, because handlers are bound before or during `onModuleInit`.
  constructor(
    @Inject(HttpAdapterHost) private readonly host: HttpAdapterHost,
    @Inject(ApplicationConfig) config: ApplicationConfig,
    @Inject(ModulesContainer) modules: ModulesContainer,
  ) {
    this.configure();
    // A testing module gets its adapter later.
    host.init$?.subscribe(() => this.configure());
    scopeEnhancers();
    scopeSocketMessages(config);
    for (const { providers } of modules.values()) {
      for (const token of providers.keys()) {
        if (typeof token !== 'function') continue;
        scopeScheduledRuns(token);
        scopeQueueJobs(token);
      }
    }
  }

  configure(): void {
    const adapter = this.host.httpAdapter;
    if (!adapter || this.scoped.has(adapter)) return;
    this.scoped.add(adapter);
    scopeHttpRequests(adapter);
  }
}
