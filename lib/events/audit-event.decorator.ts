import { logger } from '../context/logger.js';
import { currentScope, enterScope, type Actor, type Scope } from '../context/scope.js';
import { enforce } from '../entry/checks.js';
import { AuditInputError, messageOf } from '../entry/errors.js';
import { checkEventName } from '../recording/pipeline/event-details.js';
import { applicationOf, bindInstances, type Application } from './applications.js';
import { recordEnding } from './call-entry.js';
import {
  EVENT_MARKS,
  EVENT_OPTIONS_CHECK,
  type AuditEventOptions,
  type DeclaredEvent,
} from './event-options.js';
import { followCall, type OnEnd } from './follow-call.js';
import type { Mark } from './marks.js';

type Method = (...args: unknown[]) => unknown;

/**
 * Records each call of a provider's or controller's method, with its outcome and duration. A success
 * shares the fate of the surrounding transaction; a failure or a denial is kept although that rolls
 * back. The method returns and throws what it would have. Arguments are stored only if an option asks.
 *
 * When a guard refuses an HTTP route, `args` holds what `@Param()`, `@Query()`, `@Body()`, `@Headers()`,
 * `@Ip()` and `@Req()` would have given, before any pipe has validated it. On other transports it is empty.
 * The application's exception filters answer as before.
 *
 * An Observable is recorded when each subscription ends, with its last value as `result`. If the subscriber
 * leaves first, `meta.unsubscribed` is true, and the outcome is a success if it had received a value.
 *
 * Inside a transaction, a success is stored with the commit. If it cannot be, the commit fails, unless
 * `onError` is `'log'`.
 *
 * All other entries go through the background queue. An async method that succeeds waits for its entry for
 * up to a second (100 ms on SQLite). Synchronous methods, Observables, failures and denials do not wait;
 * `await audit.flush()` does.
 *
 * An object made with `new`, or by a request-scoped factory, records in the only application that is
 * running. If there is none, or more than one, its methods run unrecorded and a warning says so once.
 *
 * If the request has no user left when the method ends, as after Passport's `req.logout()`, the entry has
 * the one that it had when the method began. An `@AuditHandler()` runs after the response, and does not see
 * that user.
 */
export function AuditEvent<Args extends readonly unknown[] = unknown[], Result = unknown>(
  event: string,
  options: AuditEventOptions<Args, Result> = {},
): MethodDecorator {
  checkEventName(event);
  const name = `@AuditEvent("${event}") options`;
  enforce(EVENT_OPTIONS_CHECK, options, name);
  if (options.id !== undefined && options.entity === undefined) {
    throw new AuditInputError(
      `${name} have an "id" but no "entity". Name the entity; if it is named, its class is not defined yet because of a circular import, and "entity: () => Order" mends that.`,
    );
  }
  return (target, key, descriptor: PropertyDescriptor) => {
    const mark = EVENT_MARKS.add(target, key, descriptor, { ...(options as AuditEventOptions), event });
    if (typeof target !== 'function') bindInstances(target);
    descriptor.value = audited(descriptor.value as Method, mark);
  };
}

/** A proxy keeps the method's name, length and properties. Nest's metadata is kept by identity, and is copied. */
function audited(method: Method, mark: Mark<DeclaredEvent>): Method {
  const proxy = new Proxy(method, {
    apply(_, instance: unknown, args: unknown[]): unknown {
      const call = (): unknown => Reflect.apply(method, instance, args);
      const onEnd = callRecorder(instance, mark, args);
      return onEnd ? followCall(call, onEnd) : call();
    },
  });
  for (const key of Reflect.getOwnMetadataKeys(method)) {
    Reflect.defineMetadata(key, Reflect.getOwnMetadata(key, method), proxy);
  }
  return proxy;
}

const warned = new WeakSet<object>();

/** How to record the end of a call that starts now; undefined if it is not recorded. */
export function callRecorder(
  instance: unknown,
  mark: Mark<DeclaredEvent>,
  args: unknown[],
): OnEnd | undefined {
  // An Observable may end in the scope of whatever feeds it.
  const scope = currentScope();
  if (scope.suppressed) return undefined;
  const application = applicationOf(instance);
  if (!application) {
    if (!warned.has(mark)) {
      logger.warn(
        `Calls of ${mark.where} are not recorded in spite of @AuditEvent(): the object belongs to no application that imports AuditModule.forRoot(). Make it a provider of one.`,
      );
    }
    warned.add(mark);
    return undefined;
  }
  const caller = signedIn(application, mark, scope);
  return (ending, durationMs) => {
    const record = (): Promise<void> | undefined =>
      recordEnding(application, mark, { ...ending, args, durationMs });
    try {
      // A logout takes the user off the request.
      const hasLeft = caller && !signedIn(application, mark, scope);
      const own = hasLeft ? { ...scope, unit: { ...scope.unit!, actor: caller } } : scope;
      return currentScope() === own ? record() : enterScope(own, record);
    } catch (error) {
      logger.error(`A call of ${mark.where} was not recorded: ${messageOf(error)}`);
      return undefined;
    }
  };
}

/** The user that the scope's request has at this moment. */
function signedIn(application: Application, mark: Mark<DeclaredEvent>, { unit }: Scope): Actor | undefined {
  if (unit?.request === undefined) return undefined;
  try {
    const actor = application.trail(mark.options.dataSource).events.recorder.actor(unit);
    return actor.userId === null ? undefined : actor;
  } catch {
    // Reported when the entry is made, if it still fails then.
    return undefined;
  }
}
