import { Inject } from '@nestjs/common';
import { ModulesContainer, NestApplication } from '@nestjs/core';
import { around } from '../context/around.js';
import type { EventRecorder } from '../recording/pipeline/event-recorder.js';
import type { Losses } from '../recording/pipeline/losses.js';

/** What the decorators need of a trail, or of its stand-in for unit tests. */
export interface EventTrail {
  events: EventRecorder;
  losses: Losses;
}

/** One Nest application that has the module. */
export interface Application {
  /** Its providers have been looked through. */
  readonly started: boolean;
  /** Looks through its providers, which must all exist. It may be called again. */
  start(): void;
  /** Throws if there is no data source of that name. */
  trail(dataSource: string | undefined, entity?: unknown): EventTrail;
}

interface Registry {
  byContainer: WeakMap<object, Application>;
  running: Set<Application>;
}

// Registered symbols: a class may be decorated by one copy of the package and run under the other.
const REGISTRY = Symbol.for('nestjs-audit-chain.applications');
const CONTAINER = Symbol.for('nestjs-audit-chain.container');
const registry = ((globalThis as { [REGISTRY]?: Registry })[REGISTRY] ??= {
  byContainer: new WeakMap(),
  running: new Set(),
});

/** Returns how to say that the application has shut down. */
export function registerApplication(container: ModulesContainer, application: Application): () => void {
  registry.byContainer.set(container, application);
  registry.running.add(application);
  return () => void registry.running.delete(application);
}

/** A hybrid application's microservices take messages before `listen()` calls any `onModuleInit`. */
export function startWithMicroservices(): void {
  around<unknown[], NestApplication>(
    NestApplication.prototype,
    'connectMicroservice',
    (connect, args, app) => {
      registry.byContainer.get(app.get(ModulesContainer))?.start();
      return connect(...args);
    },
  );
}

/** Notes which application an object belongs to, out of sight of whatever copies or prints it. */
export function bind(instance: object, container: ModulesContainer): void {
  Reflect.defineProperty(instance, CONTAINER, { value: container, writable: true, configurable: true });
}

/**
 * Has Nest bind every instance that it makes of a class, in any scope. The container is injected,
 * and not a provider of ours, because every application has it and it depends on nothing.
 */
export function bindInstances(prototype: object): void {
  if (CONTAINER in prototype) return;
  Object.defineProperty(prototype, CONTAINER, {
    set(this: object, container: ModulesContainer) {
      bind(this, container);
    },
  });
  Inject(ModulesContainer)(prototype, CONTAINER);
}

/** The application of an object. For one that Nest does not know, the only one that is running. */
export function applicationOf(instance: unknown): Application | undefined {
  const container = (instance as { [CONTAINER]?: object } | undefined)?.[CONTAINER];
  if (container) return registry.byContainer.get(container);
  const all = [...registry.running];
  // An application that failed to start never shuts down.
  const started = all.filter((application) => application.started);
  const candidates = started.length ? started : all;
  return candidates.length === 1 ? candidates[0] : undefined;
}
