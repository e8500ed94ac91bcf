import {
  isRecord,
  listOf,
  milliseconds,
  must,
  oneOf,
  shape,
  wholeNumber,
  type Check,
} from '../entry/checks.js';
import type { ForwardedEntry } from '../query/formats/forwarded-entry.js';

export type { ForwardedEntry };

/** What a sink is told besides the entries. */
export interface SinkDelivery {
  /** Aborts when the delivery is given up: at its time limit, at shutdown, or when another instance takes over. */
  signal: AbortSignal;
}

/** How a sink is served. */
export interface SinkOptions {
  /**
   * Names the sink's cursor, so a new name starts afresh. Defaults to the name of its class or function.
   *
   * Two sinks cannot share a name. Unnamed sinks whose default names clash are numbered by their place in
   * the list, with a warning. Name them before you reorder or remove one. A new sink does not get light
   * entries from before it was added, except those that still wait for another sink.
   */
  name?: string;
  /**
   * The most entries in one delivery. Defaults to 500. The webhook and NATS default to 100. A batch also
   * ends at about 1 MB.
   */
  batchSize?: number;
  /** How long one delivery may take. Defaults to 30,000. */
  timeoutMs?: number;
  /**
   * How long other instances wait for one that died during a delivery. Defaults to 6,000.
   *
   * One instance at a time serves a sink. It holds a lease in the database, timed by the database's clock,
   * for as long as it has entries to deliver.
   */
  leaseMs?: number;
  /** Where a sink that has no cursor yet starts. Defaults to `'beginning'`. */
  startAt?: 'beginning' | 'now';
  /**
   * For an entry that it keeps refusing while it takes later ones. `'skip'`, the default, reports it and
   * goes on.
   *
   * No error tells a bad entry from a bad receiver, so the receiver has to show it. From the sixth failure
   * in a row, it is offered a later entry. If it takes that one and refuses the first ten more times, it is
   * offered the first without its values, marked `truncated: true`, and the sink goes on whether it takes
   * that or not. A receiver that refuses everything loses nothing. This is the one case in which an entry
   * arrives ahead of its turn.
   */
  onRefused?: 'skip' | 'wait';
}

/** Takes committed entries to another system, at least once. */
export interface AuditSink extends SinkOptions {
  /**
   * Returns or resolves once the entries are safe. If it throws or rejects, they are delivered again.
   *
   * `signal` aborts at the time limit, at shutdown, and when another instance has taken over. A sink that
   * ignores it may be called again while its earlier call is still running. `write` runs as if in
   * `withoutAudit()`, because whatever it recorded would be forwarded to it without end.
   *
   * After a failure, it is tried again after 0.2 s, doubling to 30 s, less up to half for jitter. The batch
   * is halved twice, in case its size was the cause, and then entries go one at a time.
   */
  write(entries: ForwardedEntry[], delivery: SinkDelivery): unknown;
}

/** A sink that is only its `write`. */
export type AuditSinkFunction = (entries: ForwardedEntry[], delivery: SinkDelivery) => unknown;

export type ResolvedSink = Required<AuditSink> & {
  /** Its name depends on its place in the list. */
  numbered: boolean;
};

const NAME = /^(?! )[^\p{C}]{1,200}(?<! )$/u;

export const SINK_OPTION_CHECKS: Record<keyof SinkOptions, Check> = {
  name: must(
    'up to 200 printable characters with no space at either end',
    (value) => typeof value === 'string' && NAME.test(value),
  ),
  batchSize: wholeNumber(1, 10_000),
  timeoutMs: milliseconds,
  leaseMs: wholeNumber(300, 3_600_000),
  startAt: oneOf(['beginning', 'now']),
  onRefused: oneOf(['skip', 'wait']),
};

/** A sink may have any other members, so only these are looked at. */
export function sinkOptions(sink: SinkOptions): SinkOptions {
  const { name, batchSize, timeoutMs, leaseMs, startAt, onRefused } = sink;
  return { name, batchSize, timeoutMs, leaseMs, startAt, onRefused };
}

/** What is left of an entry that a receiver does not take whole. */
export function withoutValues(entry: ForwardedEntry): ForwardedEntry {
  const values = { description: null, oldValues: null, newValues: null, context: null, meta: null };
  return { ...entry, ...values, truncated: true };
}

const isClass = (fn: object): boolean => /^class\b/.test(Function.prototype.toString.call(fn));

const SINK_CHECK: Check = (sink, name) => {
  if (typeof sink === 'function') {
    return isClass(sink) ? `${name} is a class. Give an instance; forRootAsync() can inject one.` : undefined;
  }
  if (!isRecord(sink) || typeof sink.write !== 'function') {
    return `${name} must be a function, or an object with a write(entries) method.`;
  }
  if (typeof sink.pipe === 'function') return `${name} is a stream. Wrap it: jsonLinesSink(stream).`;
  return shape(SINK_OPTION_CHECKS)(sinkOptions(sink), name);
};

export const SINKS_CHECK: Check = (value, name) => {
  const problem = listOf(SINK_CHECK)(value, name);
  if (problem) return problem;
  const names = givenNames(value as AuditSink[]);
  const repeated = names.find((each, index) => names.indexOf(each) !== index);
  return repeated && `${name} has two sinks named "${repeated}". Give each a name of its own.`;
};

function givenNames(sinks: readonly (AuditSink | AuditSinkFunction)[]): string[] {
  return sinks.flatMap((sink) => (typeof sink === 'function' ? [] : (sink.name ?? [])));
}

function defaultName(sink: AuditSink | AuditSinkFunction): string {
  const name = (typeof sink === 'function' ? sink : (sink.constructor as { name?: string } | undefined))
    ?.name;
  return name && name !== 'Object' && NAME.test(name) ? name : 'sink';
}

export function resolveSinks(sinks: readonly (AuditSink | AuditSinkFunction)[] = []): ResolvedSink[] {
  const taken = new Set(givenNames(sinks));
  return sinks.map((given) => {
    const sink: AuditSink = typeof given === 'function' ? { write: given } : given;
    const first = sink.name ?? defaultName(given);
    let name = first;
    for (let count = 2; sink.name === undefined && taken.has(name); count++) name = `${first}-${count}`;
    taken.add(name);
    const { batchSize = 500, timeoutMs = 30_000, leaseMs = 6000, startAt = 'beginning' } = sink;
    const { onRefused = 'skip' } = sink;
    const write: AuditSinkFunction = (entries, delivery) => sink.write(entries, delivery);
    return { name, numbered: name !== first, batchSize, timeoutMs, leaseMs, startAt, onRefused, write };
  });
}

/** The module's options, as far as forwarding goes. */
export type SinkList = { sinks?: readonly (AuditSink | AuditSinkFunction)[] };
