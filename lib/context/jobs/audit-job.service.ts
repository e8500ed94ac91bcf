import { enforce, record } from '../../entry/checks.js';
import { currentScope } from '../scope.js';
import { CARRIED_FIELDS, type CarriedScope } from './job-scope.js';

interface Stamper {
  stamp(): Record<(typeof CARRIED_FIELDS)[number], string | null>;
}

/** Carries the user and the transaction id of a request into the jobs that it adds. */
export class AuditJobService {
  private readonly recorder: Stamper;

  /** @internal */
  constructor(trail: { recorder: Stamper }) {
    this.recorder = trail.recorder;
  }

  /** BullMQ job options that also hold the current scope: `queue.add(name, data, jobs.options())`. */
  options<Options extends object = Record<never, never>>(options: Options = {} as Options): Options {
    enforce(record, options, 'options(options)');
    return { ...options, audit: this.carried() };
  }

  /** The ids of the current scope as plain JSON, for any other queue. `audit.run()` takes them. */
  carried(): CarriedScope {
    const stamp = { ...this.recorder.stamp(), transactionId: currentScope().transactionId };
    return Object.fromEntries(
      CARRIED_FIELDS.filter((name) => stamp[name]).map((name) => [name, stamp[name]]),
    );
  }
}
