import type { AuditUser } from '../context/actor.js';
import type { AuditOutcome } from '../entry/audit-entry.js';
import { anything, flag, isRecord, must, shape, text, type Check } from '../entry/checks.js';
import { DETAIL_CHECKS, type EventDetails } from '../recording/pipeline/event-details.js';
import type { EntityType } from '../recording/pipeline/subject.js';
import { Marks } from './marks.js';

/** What the options of `@AuditEvent()` are told about a call that has ended. */
export interface AuditEventCall<Args extends readonly unknown[] = unknown[], Result = unknown> {
  /** If a guard has refused an HTTP route: its parameters as they came, before any pipe. */
  args: Args;
  /** What the method returned, its promise gave, or its Observable emitted last. Undefined after an error. */
  result: Result;
  /** What the method or a guard threw. */
  error: unknown;
  outcome: AuditOutcome;
  /** The request, message or job, if there is one. */
  request: unknown;
}

/** What can be said about the entry of a call. */
export interface EventValues extends EventDetails {
  /** What the event is about: an entity class or any name, to go with `id`, or an entity instance. */
  entity?: EntityType | object | null;
  id?: string | number | bigint | boolean | object | null;
  /** Who acts, where the request does not say, as in a login. */
  user?: AuditUser;
  /** An entry is made only if this is true. */
  when?: boolean;
}

/**
 * The options of `@AuditEvent()`. Each is a value, or a function of the call.
 *
 * If a function throws or returns something wrong, the entry is recorded without that option. After a
 * success this is logged and noted in `meta.optionErrors`. After an error it is expected, since there is no
 * `result`.
 */
export type AuditEventOptions<Args extends readonly unknown[] = unknown[], Result = unknown> = {
  [Name in keyof EventValues]?:
    | (Name extends 'entity'
        ? EntityType
        : Name extends 'id'
          ? string | number | bigint | unknown[]
          : EventValues[Name])
    | ((call: AuditEventCall<Args, Result>) => Name extends 'id' | 'when' ? unknown : EventValues[Name]);
} & {
  /** The data source whose trail gets the entry. Defaults to the one that has `entity`, or the default one. */
  dataSource?: string;
};

export type DeclaredEvent = AuditEventOptions & { event: string };

export const EVENT_MARKS = new Marks<DeclaredEvent>('@AuditEvent()');

export const VALUE_CHECKS: Record<keyof EventValues, Check> = {
  ...DETAIL_CHECKS,
  entity: must(
    'an entity class, an entity or a name',
    (value) => value === null || isRecord(value) || typeof value === 'function' || !text(value, ''),
  ),
  id: anything,
  user: anything,
  when: flag,
};

const orFunction =
  (check: Check): Check =>
  (value, name) =>
    typeof value === 'function' ? undefined : check(value, name);

export const EVENT_OPTIONS_CHECK = shape({
  ...Object.fromEntries(Object.entries(VALUE_CHECKS).map(([name, check]) => [name, orFunction(check)])),
  dataSource: text,
});

/** An entity class is a function too, but unlike an arrow function it has a prototype. */
export function isComputed(name: string, option: unknown): option is (call: AuditEventCall) => unknown {
  return typeof option === 'function' && (name !== 'entity' || option.prototype === undefined);
}
