import { Inject, Module, Optional } from '@nestjs/common';
import type {
  DynamicModule,
  FactoryProvider,
  ModuleMetadata,
  OnApplicationShutdown,
  Provider,
  Type,
} from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { DataSource } from 'typeorm';
import { AuditCoverageModule } from './capture/typeorm/coverage.module.js';
import type { AuditRequest } from './context/actor.js';
import { getAuditToken, trailToken } from './context/audit-tokens.js';
import { AuditContextModule } from './context/nest/context.module.js';
import { AuditSetupError } from './entry/errors.js';
import { AuditEventsModule } from './events/events.module.js';
import { checkOptions, type AuditOptions } from './wiring/audit-options.js';
import type { Binding } from './wiring/binding.js';
import { Host } from './wiring/host.js';
import { AuditRegistry } from './wiring/registry.js';
import { SERVICES, type ServiceClass } from './wiring/services.js';

/** A provider that gives the options, for `useClass` and `useExisting`. */
export interface AuditOptionsFactory {
  createAuditOptions(): AuditOptions<never> | Promise<AuditOptions<never>>;
}

/** The options of `AuditModule.forRootAsync()`. Give one of `useFactory`, `useClass` and `useExisting`. */
export interface AuditAsyncOptions<Request = AuditRequest> extends Pick<ModuleMetadata, 'imports'> {
  /** The name of the data source. It goes here, because it is needed before the factory runs. */
  dataSource?: string | false;
  inject?: FactoryProvider['inject'];
  useFactory?: (...args: never[]) => AuditOptions<Request> | Promise<AuditOptions<Request>>;
  useClass?: Type<AuditOptionsFactory>;
  useExisting?: Type<AuditOptionsFactory>;
}

const OPTIONS = Symbol('audit options');
const HOST = Symbol('audit host');
const BINDING = Symbol('audit binding');
const SERIAL = Symbol('audit serial');

let registrations = 0;

/** Audits one TypeORM data source. Import it once for each, in the root module. */
@Module({})
export class AuditModule implements OnApplicationShutdown {
  /** @internal */
  constructor(
    @Optional() @Inject(HOST) private readonly host: Host,
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
  ) {
    if (host) return;
    throw new AuditSetupError(
      'AuditModule is imported without forRoot(). Import AuditModule.forRoot() in the root module, and nowhere else: it is global.',
    );
  }

  static forRoot<Request = AuditRequest>(options: AuditOptions<Request> = {}): DynamicModule {
    // A factory keeps secrets out of the key that Nest 10 makes by serialising a dynamic module.
    return AuditModule.forRootAsync({ dataSource: options?.dataSource, useFactory: () => options });
  }

  static forRootAsync<Request = AuditRequest>(options: AuditAsyncOptions<Request>): DynamicModule {
    const name =
      typeof options.dataSource === 'string' && options.dataSource ? options.dataSource : 'default';
    const exported = [
      { provide: trailToken(name), inject: [HOST], useFactory: (host: Host) => host },
      ...providersOf(AuditRegistry, name, HOST, ({ registry }: Host) => registry),
      ...SERVICES.flatMap((service) =>
        providersOf(service, name, BINDING, (binding: Binding) => binding.serve(service)),
      ),
    ];
    return {
      module: AuditModule,
      global: true,
      imports: [...(options.imports ?? []), AuditContextModule, AuditEventsModule, AuditCoverageModule],
      providers: [
        // Nest 10 merges dynamic modules that serialise alike, and would drop the second one's options in silence.
        { provide: SERIAL, useValue: ++registrations },
        ...optionProviders(options),
        ...hostProviders(name, options.dataSource),
        ...exported,
      ],
      exports: exported.map(({ provide }) => provide),
    };
  }

  /** @internal */
  onModuleInit(): void {
    this.host.start(this.modules);
  }

  onApplicationShutdown(): Promise<void> {
    return this.host.close();
  }
}

function optionProviders<Request>({
  useFactory,
  inject,
  useClass,
  useExisting,
}: AuditAsyncOptions<Request>): Provider[] {
  if (useFactory) return [{ provide: OPTIONS, inject: inject ?? [], useFactory }];
  const factory = useClass ?? useExisting;
  if (!factory)
    throw new AuditSetupError('forRootAsync() needs one of useFactory, useClass and useExisting.');
  const create = (source: AuditOptionsFactory): unknown => source.createAuditOptions();
  return [...(useClass ? [useClass] : []), { provide: OPTIONS, inject: [factory], useFactory: create }];
}

function hostProviders(name: string, given: AuditAsyncOptions['dataSource']): Provider[] {
  // The tokens under which @nestjs/typeorm provides data sources.
  const token = name === 'default' ? DataSource : `${name}DataSource`;
  const host = (options: unknown): Host => {
    checkOptions(options);
    if (options.dataSource !== undefined && options.dataSource !== (given ?? name))
      throw new AuditSetupError('"dataSource" is needed before the factory runs. Put it beside useFactory.');
    return new Host(options, name, given === false ? undefined : token);
  };
  return [
    { provide: HOST, inject: [OPTIONS], useFactory: host },
    {
      // Nest waits for an async provider before it calls any `onModuleInit`. It has the scope of the data source.
      provide: BINDING,
      inject: given === false ? [HOST] : [HOST, { token, optional: true }],
      useFactory: (own: Host, dataSource?: DataSource) => own.bind(dataSource),
    },
  ];
}

/** The class itself stands for the default data source's service, or for any if that is not audited. */
function providersOf(
  service: ServiceClass | typeof AuditRegistry,
  name: string,
  source: symbol,
  useFactory: (source: never) => object,
): FactoryProvider[] {
  const own = getAuditToken(service, name);
  return [
    { provide: own, inject: [source], useFactory },
    {
      provide: service,
      inject: [own, { token: getAuditToken(service), optional: true }],
      useFactory: (named: object, ofDefault: object | undefined) => ofDefault ?? named,
    },
  ];
}
