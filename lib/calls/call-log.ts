import { logger } from '../context/logger.js';
import { currentScope } from '../context/scope.js';
import { messageOf } from '../entry/errors.js';
import type { Facts } from '../recording/pipeline/recorder.js';
import { secretNames } from '../recording/pipeline/secret-names.js';
import { callFacts, type Exchange } from './call-facts.js';
import type { CallOptions } from './call-options.js';
import { callSecrets, type CallSecrets, type NameTest } from './redaction/call-secrets.js';

/** Where the entries of calls go. */
export interface CallDestination {
  isSecret: NameTest;
  store(facts: Facts): void;
  storeWhenKnown(facts: Promise<Facts>): void;
}

/** What the wrapper of one client reports to. Nothing here throws. */
export class CallLog {
  private readonly secrets: CallSecrets;

  constructor(
    private readonly destination: CallDestination,
    readonly options: CallOptions,
    private readonly hook: string,
  ) {
    const own = secretNames({ names: options.redact ?? [], defaults: false });
    this.secrets = callSecrets((name) => own(name) || destination.isSecret(name));
  }

  /** False inside `withoutAudit()`. */
  get isOn(): boolean {
    return !currentScope().suppressed;
  }

  /** `gather` gives a promise if it has a body to read first. */
  record(gather: () => Exchange | Promise<Exchange>): void {
    const factsOf = (exchange: Exchange): Facts => callFacts(exchange, this.options, this.secrets, this.hook);
    try {
      const exchange = gather();
      if ('then' in exchange) this.destination.storeWhenKnown(exchange.then(factsOf));
      else this.destination.store(factsOf(exchange));
    } catch (error) {
      reportUnrecorded(error);
    }
  }
}

export function reportUnrecorded(error: unknown): void {
  logger.error(`An outbound call could not be recorded: ${messageOf(error)}`);
}

/** Starts a clock, and returns how to read it in whole milliseconds. */
export function stopwatch(): () => number {
  const start = performance.now();
  return () => Math.round(performance.now() - start);
}
