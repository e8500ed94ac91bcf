import { around } from '../around.js';
import { enterScope, type Scope } from '../scope.js';
import { hookProvider, warnUnscoped, type ProviderClass } from './hook-provider.js';
import { jobScope, type QueueJob } from './job-scope.js';

function scopeWorker(worker: object): void {
  const scopes = new WeakMap<object, Scope>();
  const scopeOf = (job: QueueJob): Scope => scopes.get(job) ?? scopes.set(job, jobScope(job)).get(job)!;
  const hooked = around<[QueueJob]>(worker, 'processFn', (process, args) =>
    enterScope(scopeOf(args[0]), () => process(...args)),
  );
  if (!hooked) warnUnscoped("BullMQ's Worker", 'processFn');
  // Listeners for `active`, `completed` and `failed` often write the job's state.
  around<[string, QueueJob | undefined]>(worker, 'emit', (emit, args) =>
    args[1]?.opts ? enterScope(scopeOf(args[1]), () => emit(...args)) : emit(...args),
  );
}

/** Opens a scope for each job of a `@Processor()`, if `provider` is the explorer of @nestjs/bullmq. */
export function scopeQueueJobs(provider: ProviderClass): void {
  if (provider.name !== 'BullExplorer') return;
  hookProvider<[{ worker: object }]>(provider, 'registerWorkers', 'handleProcessor', (start, args) => {
    const result = start(...args);
    scopeWorker(args[0].worker);
    return result;
  });
}
