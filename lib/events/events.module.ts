import {
  Inject,
  Module,
  type NestModule,
  type OnApplicationShutdown,
  type OnModuleInit,
} from '@nestjs/common';
import { ApplicationConfig, HttpAdapterHost, LazyModuleLoader, ModulesContainer } from '@nestjs/core';
import { around } from '../context/around.js';
import { trailToken } from '../context/audit-tokens.js';
import { AuditSetupError } from '../entry/errors.js';
import type { AuditAlterer } from '../recording/pipeline/shaping.js';
import {
  bind,
  registerApplication,
  startWithMicroservices,
  type Application,
  type EventTrail,
} from './applications.js';
import { ALTER_MARKS } from './audit-alter.decorator.js';
import { HANDLER_MARKS } from './audit-handler.decorator.js';
import {
  isBuilt,
  loadedWith,
  marksOn,
  membersOf,
  methodsOf,
  type Member,
  type ModuleNode,
} from './discovery.js';
import { EVENT_MARKS } from './event-options.js';
import { watchGuards } from './guard-denials.js';
import type { Mark } from './marks.js';
import { watchRoutes } from './route-handlers.js';

/** Connects the decorators to the trails. Nest makes one instance, however many data sources are audited. */
@Module({})
export class AuditEventsModule implements Application, NestModule, OnModuleInit, OnApplicationShutdown {
  started = false;
  private readonly unregister: () => void;
  private known: Map<string, EventTrail> | undefined;
  /** The modules and the objects whose decorators are connected. */
  private readonly connected = new WeakSet<object>();
  /** What lazy loads have returned, until its modules are connected. */
  private readonly loaded = new Set<unknown>();
  private loading = 0;

  constructor(
    @Inject(ModulesContainer) private readonly container: ModulesContainer,
    @Inject(HttpAdapterHost) private readonly host: HttpAdapterHost,
    @Inject(ApplicationConfig) private readonly config: ApplicationConfig,
    @Inject(LazyModuleLoader) loader: LazyModuleLoader,
  ) {
    this.unregister = registerApplication(container, this);
    startWithMicroservices();
    // Nest initialises the most distant module first. Being global would only tie with the
    // application's global modules, whose onModuleInit may write before the alterers are in place.
    for (const module of container.values()) {
      if (module.metatype === AuditEventsModule) module.distance = Infinity;
    }
    around(loader, 'load', (load, args) => this.followLoad(() => load(...args)));
  }

  /** Nest calls this before it adds the routes, and only in an HTTP application. */
  configure(): void {
    const handlers = methodsOf(membersOf(this.container.values()), HANDLER_MARKS);
    if (!handlers.length) return;
    this.checkDataSources(handlers);
    watchRoutes(this.host.httpAdapter, this.config.getGlobalPrefix(), this, handlers);
  }

  onModuleInit(): void {
    this.start();
  }

  start(): void {
    const modules = this.unconnected();
    this.connect(modules, this.newMembers(modules));
    this.started = true;
  }

  onApplicationShutdown(): void {
    this.unregister();
  }

  trail(dataSource: string | undefined, entity?: unknown): EventTrail {
    const trails = this.trails();
    const found = dataSource ? trails.get(dataSource) : likeliest(trails, entity);
    if (found) return found;
    throw new AuditSetupError(
      `The data source "${dataSource ?? 'default'}" is not audited. Import AuditModule.forRoot({ dataSource: '${dataSource ?? 'default'}' }).`,
    );
  }

  private unconnected(): ModuleNode[] {
    return [...this.container.values()].filter((module) => !this.connected.has(module));
  }

  /** An alias in a later module has the instance of a provider that is connected already. */
  private newMembers(modules: readonly ModuleNode[]): Member[] {
    return membersOf(modules).filter(({ object }) => !this.connected.has(object));
  }

  private connect(modules: readonly ModuleNode[], members: readonly Member[]): void {
    for (const member of members) {
      const events = marksOn(member, EVENT_MARKS);
      if (!events.length) continue;
      this.checkDataSources(events);
      // Nest injects nothing into what a factory or useValue provides.
      if (member.isSingleton) bind(member.object, this.container);
      watchGuards();
    }
    const alterers = methodsOf(members, ALTER_MARKS);
    this.checkDataSources(alterers);
    for (const { options, call } of alterers) {
      const trails = options.dataSource ? [this.trail(options.dataSource)] : this.trails().values();
      for (const { events } of new Set(trails)) events.recorder.alterers.push(call as AuditAlterer);
    }
    for (const each of [...modules, ...members.map(({ object }) => object)]) this.connected.add(each);
  }

  private async followLoad(load: () => unknown): Promise<unknown> {
    this.loading++;
    try {
      const ref = await load();
      if (this.started) this.loaded.add(ref);
      return ref;
    } finally {
      this.loading--;
      for (const ref of this.loaded) {
        const modules = loadedWith(ref, this.unconnected());
        // Nest 11 returns a module at once while a concurrent load is still making its providers.
        if (this.loading && !modules.every(isBuilt)) continue;
        this.loaded.delete(ref);
        this.connectLazy(modules);
      }
    }
  }

  private connectLazy(modules: readonly ModuleNode[]): void {
    const members = this.newMembers(modules);
    const [handler] = members.flatMap((member) => marksOn(member, HANDLER_MARKS));
    if (handler) {
      throw new AuditSetupError(
        `@AuditHandler() on ${handler.where} is in a lazily loaded module, and routes can only be watched from the start. Move its provider to a module that the application imports.`,
      );
    }
    this.connect(modules, members);
  }

  /** By the name of the data source. They are looked up late: the options of one may depend on any provider. */
  private trails(): Map<string, EventTrail> {
    if (this.known) return this.known;
    const [before, after] = trailToken('\0').split('\0') as [string, string];
    const trails = new Map<string, EventTrail>();
    for (const module of this.container.values()) {
      for (const [token, wrapper] of module.providers) {
        if (typeof token !== 'string' || !token.startsWith(before) || !token.endsWith(after)) continue;
        const trail = wrapper.instance as EventTrail | null | undefined;
        if (trail?.events) trails.set(token.slice(before.length, -after.length), trail);
      }
    }
    if (this.started) this.known = trails;
    return trails;
  }

  private checkDataSources(marks: readonly Mark<{ dataSource?: string }>[]): void {
    for (const { where, options } of marks) {
      if (options.dataSource === undefined || this.trails().has(options.dataSource)) continue;
      throw new AuditSetupError(
        `${where} names the data source "${options.dataSource}", which is not audited. Import AuditModule.forRoot({ dataSource: '${options.dataSource}' }), or correct the name.`,
      );
    }
  }
}

/** The trail that has the entity; failing that, the default one; failing that, the first. */
function likeliest(trails: ReadonlyMap<string, EventTrail>, entity: unknown): EventTrail | undefined {
  const [first] = trails.values();
  const usual = trails.get('default') ?? first;
  if (!usual || !entity || trails.size === 1) return usual;
  return [usual, ...trails.values()].find(({ events }) => events.subjects.knows(entity)) ?? usual;
}
