import { randomUUID } from 'node:crypto';
import { around } from '../around.js';
import { NOWHERE } from '../run-scope.js';
import { enterScope } from '../scope.js';
import { newTransactionId } from '../transaction-id.js';
import { hookProvider, type ProviderClass } from './hook-provider.js';

type Task = (...args: unknown[]) => unknown;

/** Timers inherit the scope that started them, which may be some request's. A run must not. */
function inOwnScope(name: string, task: () => unknown): unknown {
  const origin = { ...NOWHERE, path: `schedule:${name}`, requestId: randomUUID() };
  const unit = { request: undefined, origin: () => origin, actor: {}, context: null };
  return enterScope({ unit, transactionId: newTransactionId() }, task);
}

/** Opens a scope for each run of @nestjs/schedule, if `provider` is one of its classes. */
export function scopeScheduledRuns(provider: ProviderClass): void {
  if (provider.name === 'ScheduleExplorer') {
    // The scheduler's call is wrapped and not the method, which a request may also call as itself.
    hookProvider<[Task, object]>(
      provider,
      'lookupSchedulers',
      'wrapFunctionInTryCatchBlocks',
      (wrap, args) => {
        const task = wrap(...args) as Task;
        const name = `${args[1].constructor.name}.${args[0].name}`;
        return (...given: unknown[]) => inOwnScope(name, () => task(...given));
      },
    );
  }
  if (provider.name !== 'SchedulerRegistry') return;
  // Node's timers offer no public way to reach their callback.
  const callbacks = { addCronJob: 'fireOnTick', addInterval: '_onTimeout', addTimeout: '_onTimeout' };
  for (const [add, callback] of Object.entries(callbacks)) {
    hookProvider<[string, unknown]>(provider, 'getCronJobs', add, (proceed, [name, job]) => {
      const result = proceed(name, job);
      if (typeof job === 'object' && job) {
        around(job, callback, (run, args) => inOwnScope(name, () => run(...args)));
      }
      return result;
    });
  }
}
