import { ACTOR_FIELDS } from '../../entry/audit-entry.js';
import { callback, enforce, isRecord } from '../../entry/checks.js';
import { messageScope } from '../message-scope.js';
import { enterScope, type Actor, type Scope } from '../scope.js';

/** The part of a BullMQ job that its scope is made from. */
export interface QueueJob {
  name?: string;
  queueName?: string;
  data?: unknown;
  opts?: object;
}

export const CARRIED_FIELDS = [...ACTOR_FIELDS, 'requestId', 'transactionId', 'batchId'] as const;

/** What a job takes over from the request that added it. */
export type CarriedScope = Partial<Record<(typeof CARRIED_FIELDS)[number], string>>;

/** Read from the job's options and never from its data, which is often a request's body. */
function carriedBy({ opts }: QueueJob): CarriedScope {
  const given = (opts as { audit?: unknown } | undefined)?.audit;
  if (!isRecord(given)) return {};
  const fields = CARRIED_FIELDS.filter((name) => typeof given[name] === 'string' && given[name] !== '');
  return Object.fromEntries(fields.map((name) => [name, given[name]]));
}

export function jobScope(job: QueueJob): Scope {
  const { requestId, transactionId, batchId, ...actor } = carriedBy(job);
  const scope = messageScope({
    transport: 'job',
    source: job,
    path: `job:${job.queueName ?? ''}/${job.name ?? ''}`,
    requestId,
  });
  return {
    unit: { ...scope.unit, actor: actor satisfies Partial<Actor> },
    transactionId: transactionId ?? scope.transactionId,
    batchId,
  };
}

/** Gives each job of a BullMQ `Worker` made by hand its own scope. A `@Processor()` needs no wrapping. */
export function auditProcessor<Job extends QueueJob, Rest extends unknown[], Result>(
  processor: (job: Job, ...rest: Rest) => Result,
): (job: Job, ...rest: Rest) => Result {
  enforce(callback, processor, 'auditProcessor(processor)');
  const scoped = (job: Job, ...rest: Rest): Result =>
    enterScope(jobScope(job), () => processor(job, ...rest));
  // BullMQ passes an abort signal only to a processor that declares the parameter.
  return Object.defineProperty(scoped, 'length', { value: processor.length });
}
