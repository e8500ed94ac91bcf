import { Readable } from 'node:stream';
import { types } from 'node:util';
import type { DataSource } from 'typeorm';
import { excuse } from '../capture/typeorm/uncovered.js';
import { logger } from '../context/logger.js';
import { AuditSetupError } from '../entry/errors.js';
import { Keyring } from '../entry/keyring.js';
import type { EventTrail } from '../events/applications.js';
import { AuditQueryService } from '../history/audit-query.service.js';
import { AuditChainService } from '../monitoring/audit-chain.service.js';
import { AuditDoctor } from '../monitoring/doctor/audit-doctor.js';
import { warning } from '../monitoring/doctor/finding.js';
import { AuditHealthIndicator, type AuditHealth } from '../monitoring/health.indicator.js';
import type { EntryStore } from '../recording/pipeline/entry-store.js';
import { EventRecorder } from '../recording/pipeline/event-recorder.js';
import { Losses } from '../recording/pipeline/losses.js';
import { Recorder } from '../recording/pipeline/recorder.js';
import { Subjects, type ResolvedSubject } from '../recording/pipeline/subject.js';
import type { Backing } from './attachment.js';
import type { AuditOptions } from './audit-options.js';
import { RECORDING_SERVICES, type ServiceClass } from './services.js';

const done = (): Promise<void> => Promise.resolve();

const NO_STORE: EntryStore = {
  transactionId: () => undefined,
  inTransaction: done,
  alongside: done,
  apart: done,
  waitFor: done,
  track: (work) => work,
  flush: done,
};

/** Takes every subject for one that is excluded, so that it needs no entities. */
class NoSubjects extends Subjects {
  override resolve(): ResolvedSubject {
    return { ...super.resolve(null), silenced: true };
  }
}

function answer<T>(value: T): () => Promise<T> {
  return () => Promise.resolve(structuredClone(value));
}

const QUERY_ANSWERS: Partial<AuditQueryService> = {
  find: answer({ items: [], nextCursor: null }),
  stream: () => Readable.from([])[Symbol.asyncIterator](),
  count: answer(0),
  stats: answer({ total: 0, today: 0, byDay: [], byEvent: [], byOutcome: [], byEntity: [], byUser: [] }),
  countBetween: (_, edges) => Promise.resolve(edges.slice(1).map(() => 0)),
  export: () => Readable.from([]),
  history: answer([]),
  byBatch: answer([]),
  byTransaction: (transactionId) => Promise.resolve({ transactionId, dataLogs: [], apiLogs: [] }),
  snapshot: answer(null),
  asOf: () => Readable.from([])[Symbol.asyncIterator](),
  types: answer([]),
  baseline: answer({ recorded: 0 }),
};

function health(key = 'audit'): Promise<Record<string, AuditHealth>> {
  const figures = { queued: 0, lost: 0, checkpointAt: null, verifiedAt: null };
  return Promise.resolve({ [key]: { status: 'up', message: 'Auditing is turned off.', ...figures } });
}

/** The calls that have a true answer without a trail. The others would claim to have checked or destroyed something. */
const ANSWERS = new Map<ServiceClass, object>([
  [AuditQueryService, QUERY_ANSWERS],
  [AuditChainService, { seal: answer({ sealed: 0 }), canProve: answer(false) }],
  [AuditHealthIndicator, { isHealthy: health, check: health }],
  [AuditDoctor, { check: answer(warning('disabled', 'Nothing is recorded. Remove "enabled: false".')) }],
]);

/** The methods that return a stream. They throw at once, as they do for bad criteria. */
const STREAMS = ['export', 'report'];

/** Refuses in the manner of the method: a rejected promise that nobody awaits would end the process. */
function refusal(method: unknown, name: string, error: () => Error): () => unknown {
  const refuse = (): never => {
    throw error();
  };
  if (STREAMS.includes(name)) return refuse;
  const next = (): Promise<never> => Promise.reject(error());
  const iterator: AsyncIterableIterator<never> = { next, [Symbol.asyncIterator]: () => iterator };
  return types.isGeneratorFunction(method) ? () => iterator : next;
}

/** A service without a database. One that only records works, and another refuses what `answers` lacks. */
export function standIn(
  service: ServiceClass,
  trail: EventTrail & { recorder: Recorder },
  answers: object,
  errorFor: (method: string) => Error,
): object {
  const recording = RECORDING_SERVICES.find((each) => each === service);
  if (recording) return new recording(trail);
  const made = Object.create(service.prototype) as object;
  for (const [name, member] of Object.entries(Object.getOwnPropertyDescriptors(service.prototype))) {
    if (name === 'constructor') continue;
    const value: unknown =
      Reflect.get(answers, name) ??
      ('get' in member ? undefined : refusal(member.value, name, () => errorFor(name)));
    Object.defineProperty(made, name, { value, writable: true, configurable: true });
  }
  return made;
}

/** Stands for the trail under `enabled: false`. Scopes work, and the data source is never touched. */
export class DisabledTrail implements Backing {
  readonly trail = this;
  readonly losses = new Losses('log');
  readonly recorder: Recorder;
  readonly events: EventRecorder;

  constructor(options: AuditOptions, dataSource: DataSource | undefined) {
    logger.warn('Auditing is turned off by "enabled: false": nothing is recorded.');
    if (dataSource) excuse(dataSource);
    this.recorder = new Recorder(options, new Keyring(undefined));
    this.events = new EventRecorder(this.recorder, new NoSubjects(() => undefined, {}), NO_STORE);
  }

  close(): Promise<void> {
    return done();
  }

  serve(service: ServiceClass): object {
    const errorFor = (method: string): Error =>
      new AuditSetupError(
        `${method}() needs the trail, and the module has "enabled: false". Turn it on, or override the service in this test.`,
      );
    return standIn(service, this, ANSWERS.get(service) ?? {}, errorFor);
  }
}
