import type { Values } from '../entry/audit-entry.js';
import { messageOf } from '../entry/errors.js';
import { logger } from './logger.js';

/** The `traceId` option: true for OpenTelemetry, or a function that asks another tracer. */
export type TraceOption = boolean | (() => string | null | undefined);

interface Trace {
  traceId?: string | null | undefined;
  spanId?: string;
}

interface OpenTelemetry {
  context?: { active(): { getValue(key: symbol): { spanContext(): Trace } | undefined } };
}

// Every copy of @opentelemetry/api 1.x meets the others under these symbols, so none has to be loaded.
const API = Symbol.for('opentelemetry.js.api.1');
const SPAN = Symbol.for('OpenTelemetry Context Key SPAN');

function activeTrace(): Trace | undefined {
  return (globalThis as { [API]?: OpenTelemetry })[API]?.context?.active().getValue(SPAN)?.spanContext();
}

/** Adds the running trace to the context of entries. */
export class Tracing {
  /** Stamps of one span share a context, so that they compare as equal. */
  private last: { given: Values | null; traced: Values } | undefined;
  private hasWarned = false;

  constructor(private readonly option: TraceOption | undefined) {}

  traced(given: Values | null): Values | null {
    if (!this.option) return given;
    const { traceId, spanId } = this.read(this.option) ?? {};
    // All zeros is the id of a span that belongs to no trace.
    if (typeof traceId !== 'string' || /^0*$/.test(traceId)) return given;
    const { last } = this;
    if (last?.given === given && last.traced.traceId === traceId && last.traced.spanId === spanId)
      return last.traced;
    this.last = { given, traced: { ...given, traceId, ...(spanId && { spanId }) } };
    return this.last.traced;
  }

  /** A tracer that fails must not fail a write. */
  private read(option: Exclude<TraceOption, false>): Trace | undefined {
    try {
      return option === true ? activeTrace() : { traceId: option() };
    } catch (error) {
      if (!this.hasWarned)
        logger.warn(`The "traceId" option failed, so entries have none: ${messageOf(error)}`);
      this.hasWarned = true;
      return undefined;
    }
  }
}
