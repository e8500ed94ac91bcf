import { Inject, Module, Optional } from '@nestjs/common';
import type {
  DynamicModule,
  FactoryProvider,
  ModuleMetadata,
  OnApplicationShutdown,
  Provider,
  Type,
} from '@nestjs/common';
import { DataSource } from 'typeorm';
import { AuditCoverageModule } from './capture/typeorm/coverage.module.js';
import type { AuditRequest } from './context/actor.js';
import { getAuditToken, trailToken } from './context/audit-tokens.js';
import { AuditContextModule } from './context/nest/context.module.js';
import { AuditSetupError } from './entry/errors.js';
import { AuditEventsModule } from './events/events.module.js';
import { Attachment, type Backing } from './wiring/attachment.js';
import { checkOptions, type AuditOptions } from './wiring/audit-options.js';
import { DisabledTrail } from './wiring/disabled.js';
import { SERVICES, type ServiceClass } from './wiring/services.js';
import { Trail } from './wiring/trail.js';

/** A provider that gives the options, for `useClass` and `useExisting`. */
export interface AuditOptionsFactory {
  createAuditOptions(): AuditOptions<never> | Promise<AuditOptions<never>>;
}

/** The options of `AuditModule.forRootAsync()`. Give one of `useFactory`, `useClass` and `useExisting`. */
export interface AuditAsyncOptions<Request = AuditRequest> extends Pick<ModuleMetadata, 'imports'> {
  /** The name of the data source. It goes here, because it is needed before the factory runs. */
  dataSource?: string;
  inject?: FactoryProvider['inject'];
  useFactory?: (...args: never[]) => AuditOptions<Request> | Promise<AuditOptions<Request>>;
  useClass?: Type<AuditOptionsFactory>;
  useExisting?: Type<AuditOptionsFactory>;
}

const OPTIONS = Symbol('audit options');
const ATTACHMENT = Symbol('audit attachment');

/** Audits one TypeORM data source. Import it once for each, in the root module. */
@Module({})
export class AuditModule implements OnApplicationShutdown {
  /** @internal */
  constructor(@Optional() @Inject(ATTACHMENT) private readonly attachment: Backing) {
    if (attachment) return;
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
      {
        provide: trailToken(name),
        inject: [ATTACHMENT],
        useFactory: ({ trail }: Backing) => trail,
      },
      ...SERVICES.flatMap((service) => serviceProviders(service, name)),
    ];
    return {
      module: AuditModule,
      global: true,
      imports: [...(options.imports ?? []), AuditContextModule, AuditEventsModule, AuditCoverageModule],
      providers: [...optionProviders(options), attachmentProvider(name), ...exported],
      exports: exported.map(({ provide }) => provide),
    };
  }

  /** @internal */
  onModuleInit(): void {
    this.attachment.ready?.();
  }

  onApplicationShutdown(): Promise<void> {
    return this.attachment.close();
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

/** Nest waits for an async provider before it calls any `onModuleInit`. */
function attachmentProvider(name: string): Provider {
  return {
    provide: ATTACHMENT,
    // The tokens under which @nestjs/typeorm provides data sources.
    inject: [OPTIONS, { token: name === 'default' ? DataSource : `${name}DataSource`, optional: true }],
    async useFactory(options: unknown, dataSource: DataSource | undefined): Promise<Backing> {
      checkOptions(options);
      if ((options.dataSource ?? name) !== name) {
        throw new AuditSetupError(
          '"dataSource" is needed before the factory runs. Put it beside useFactory.',
        );
      }
      if (options.enabled === false) return new DisabledTrail(options, dataSource);
      if (!dataSource) {
        throw new AuditSetupError(
          `There is no data source named "${name}". Import TypeOrmModule.forRoot(), and give its name as the "dataSource" option.`,
        );
      }
      const attachment = new Attachment(new Trail(dataSource, options));
      await attachment.open();
      return attachment;
    },
  };
}

/** The class itself stands for the default data source's service, or for any if that is not audited. */
function serviceProviders(service: ServiceClass, name: string): FactoryProvider[] {
  const own = getAuditToken(service, name);
  return [
    { provide: own, inject: [ATTACHMENT], useFactory: (backing: Backing) => backing.serve(service) },
    {
      provide: service,
      inject: [own, { token: getAuditToken(service), optional: true }],
      useFactory: (named: object, ofDefault: object | undefined) => ofDefault ?? named,
    },
  ];
}
