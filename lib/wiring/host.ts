import type { ModulesContainer } from '@nestjs/core';
import type { DataSource } from 'typeorm';
import { currentScope } from '../context/scope.js';
import { isRecord } from '../entry/checks.js';
import { AuditSetupError } from '../entry/errors.js';
import type { Keyring } from '../entry/keyring.js';
import type { EventTrail } from '../events/applications.js';
import type { EventRecorder } from '../recording/pipeline/event-recorder.js';
import type { Losses } from '../recording/pipeline/losses.js';
import type { Database } from '../storage/database.js';
import { Attachments } from './attachments.js';
import type { AuditOptions } from './audit-options.js';
import { Binding } from './binding.js';
import { DisabledTrail } from './disabled.js';
import { AuditRegistry } from './registry.js';
import { Trail } from './trail.js';
import { UnboundTrail } from './unbound.js';

type Factory = (...args: unknown[]) => DataSource | Promise<DataSource>;

/** Fastify has two objects for one request. */
function currentRequest(): object | undefined {
  const request = currentScope().unit?.request;
  return isRecord(request) ? (isRecord(request.raw) ? request.raw : request) : undefined;
}

/** One import of the module. Its data source is the application's for good, or another for each request. */
export class Host implements EventTrail {
  readonly registry: AuditRegistry;
  private readonly attachments: Attachments;
  private readonly ofRequests = new WeakMap<object, Binding>();
  private binding: Binding | undefined;
  private unbound: Binding | undefined;
  private isPerRequest = false;

  constructor(
    private readonly options: AuditOptions,
    private readonly name: string,
    /** What the data source is provided as. Undefined if all come through the registry. */
    private readonly token: string | typeof DataSource | undefined,
  ) {
    this.attachments = new Attachments(options);
    this.registry = new AuditRegistry(this.attachments);
  }

  get events(): EventRecorder {
    return this.current.backing.trail.events;
  }

  get losses(): Losses {
    return this.current.backing.trail.losses;
  }

  /** The viewer's links are kept there. Undefined if there is no trail. */
  get database(): Database | undefined {
    return this.trail?.database;
  }

  get keyring(): Keyring | undefined {
    return this.trail?.keyring;
  }

  /** Nest calls this once at start-up, or else for each request that injects a service. */
  async bind(dataSource: DataSource | undefined): Promise<Binding> {
    const { options, attachments } = this;
    if (!this.token) return (this.binding = this.current);
    if (this.isPerRequest) return (await attachments.memberFor(dataSource!)).binding;
    if (options.enabled === false)
      return (this.binding = new Binding(new DisabledTrail(options, dataSource)));
    if (dataSource) return (this.binding = await attachments.attachOwn(dataSource));
    throw new AuditSetupError(
      `There is no data source named "${this.name}". Import TypeOrmModule.forRoot(), and give its name as the "dataSource" option.`,
    );
  }

  start(modules: ModulesContainer): void {
    const { token } = this;
    this.attachments.ready();
    if (this.binding || this.isPerRequest || !token) return;
    // Nest has made all that it makes at start-up, so the data source is request-scoped. A request may inject
    // it and no service of the module, so only its own factory is sure to run.
    this.isPerRequest = true;
    const provider = [...modules.values()].map(({ providers }) => providers.get(token)).findLast(Boolean);
    if (!provider?.metatype || !provider.inject || provider.isDependencyTreeStatic()) {
      throw new AuditSetupError(
        `The data source "${this.name}" is request-scoped and has no factory, so it cannot be audited. Provide it with TypeOrmModule.forRootAsync(), or give it to AuditRegistry.`,
      );
    }
    const make = provider.metatype as Factory;
    provider.metatype = async (...args: unknown[]): Promise<DataSource> => {
      const request = currentRequest();
      const dataSource = await make(...args);
      const binding = await this.bind(dataSource);
      if (request) this.ofRequests.set(request, binding);
      return dataSource;
    };
  }

  close(): Promise<void> {
    return this.attachments.close();
  }

  private get trail(): Trail | undefined {
    const { trail } = this.current.backing;
    return trail instanceof Trail ? trail : undefined;
  }

  private get current(): Binding {
    const request = this.binding ? undefined : currentRequest();
    const bound = this.binding ?? (request && this.ofRequests.get(request));
    if (bound) return bound;
    const { options, attachments } = this;
    return (this.unbound ??= new Binding(
      options.enabled === false
        ? new DisabledTrail(options, undefined)
        : new UnboundTrail(options, attachments.alterers),
    ));
  }
}
