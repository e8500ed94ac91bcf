import { Global, Module } from '@nestjs/common';
import type { DynamicModule, ExistingProvider } from '@nestjs/common';
import type { AuditRequest } from '../context/actor.js';
import { getAuditToken, trailToken } from '../context/audit-tokens.js';
import { AuditContextModule } from '../context/nest/context.module.js';
import { enforce, oneOrList, record, text } from '../entry/checks.js';
import { AuditSetupError } from '../entry/errors.js';
import { Keyring } from '../entry/keyring.js';
import { AuditEventsModule } from '../events/events.module.js';
import { EventRecorder } from '../recording/pipeline/event-recorder.js';
import { Losses } from '../recording/pipeline/losses.js';
import { Recorder } from '../recording/pipeline/recorder.js';
import { Subjects } from '../recording/pipeline/subject.js';
import { checkOptions, type AuditOptions } from '../wiring/audit-options.js';
import { RECORDING_SERVICES } from '../wiring/services.js';
import { declaredEntities } from './declared-entities.js';
import { InMemoryAuditLog } from './in-memory-audit-log.js';
import { MemoryStore } from './memory-store.js';

/**
 * The options of `AuditModule`, so that a test can use the application's. Those about storage have no
 * effect.
 *
 * Two options differ:
 *
 * - `dataSource`: One name or several, for code that names a data source. All record in the one log.
 * - `manager`: What custom loggers get as `args.manager`. Without it, calling a method of that throws.
 */
export interface AuditTestingOptions<Request = AuditRequest> extends Omit<
  AuditOptions<Request>,
  'dataSource'
> {
  /** The named data sources that the code under test refers to. All of them record in the one log. */
  dataSource?: string | readonly string[];
  /** What custom loggers are given as `args.manager`. */
  manager?: object;
}

/** The real pipeline, ending in memory. */
class MemoryTrail {
  readonly losses: Losses;
  readonly recorder: Recorder;
  readonly store: MemoryStore;
  readonly events: EventRecorder;

  constructor({ dataSource: _, manager, ...options }: AuditTestingOptions) {
    checkOptions(options);
    this.losses = new Losses(options.onError);
    this.store = new MemoryStore(this.losses, manager);
    const subjects = new Subjects(declaredEntities(options), options);
    this.recorder = new Recorder(options, new Keyring(undefined));
    this.events = new EventRecorder(this.recorder, subjects, this.store);
  }
}

function aliases(dataSource: string): ExistingProvider[] {
  return [
    { provide: trailToken(dataSource), useExisting: MemoryTrail },
    ...RECORDING_SERVICES.map((service) => ({
      provide: getAuditToken(service, dataSource),
      useExisting: service,
    })),
  ];
}

const tokens = (providers: ExistingProvider[]): ExistingProvider['provide'][] =>
  providers.map(({ provide }) => provide);

/** Takes the place of `AuditModule` in a test with no database. Import it as it is, or with `forRoot(options)`. */
@Global()
@Module({
  imports: [AuditContextModule, AuditEventsModule],
  providers: [
    { provide: MemoryTrail, useFactory: () => new MemoryTrail({}) },
    ...RECORDING_SERVICES.map((service) => ({
      provide: service,
      inject: [MemoryTrail],
      useFactory: (trail: MemoryTrail) => new service(trail),
    })),
    {
      provide: InMemoryAuditLog,
      inject: [MemoryTrail],
      useFactory: ({ store }: MemoryTrail) => new InMemoryAuditLog(store.rows),
    },
    ...aliases('default'),
  ],
  exports: [...RECORDING_SERVICES, InMemoryAuditLog, ...tokens(aliases('default'))],
})
export class AuditTestingModule {
  static forRoot<Request = AuditRequest>(options: AuditTestingOptions<Request> = {}): DynamicModule {
    enforce(record, options, 'AuditTestingModule options', AuditSetupError);
    const { dataSource = [] } = options;
    enforce(oneOrList(text), dataSource, 'AuditTestingModule options.dataSource', AuditSetupError);
    const named = [dataSource].flat().flatMap(aliases);
    return {
      module: AuditTestingModule,
      providers: [
        { provide: MemoryTrail, useFactory: () => new MemoryTrail(options as AuditTestingOptions) },
        ...named,
      ],
      exports: tokens(named),
    };
  }
}
