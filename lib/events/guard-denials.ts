import { ForbiddenException } from '@nestjs/common';
import { GuardsConsumer } from '@nestjs/core/guards/guards-consumer.js';
import { inHandlerScope } from '../context/nest/enhancers.js';
import { isRecord } from '../entry/checks.js';
import { callRecorder } from './audit-event.decorator.js';
import { elapsedSince, statusOf, type Ending } from './call-entry.js';
import { EVENT_MARKS, type DeclaredEvent } from './event-options.js';
import type { Mark } from './marks.js';
import { routeArguments } from './route-arguments.js';

const HOOKED = Symbol.for('nestjs-audit-chain.guards-hooked');

type Handler = (...args: never[]) => unknown;

/** Nest's class that runs the guards of a handler, on every transport. */
interface GuardRunner {
  tryActivate: (
    guards: unknown,
    args: unknown[],
    instance: object,
    handler: Handler,
    type?: string,
  ) => Promise<boolean>;
}

/**
 * Watches Nest run guards. No public extension point can: interceptors come after the guards, and
 * an exception filter would take the place of the application's own.
 */
export function watchGuards(): void {
  const prototype = GuardsConsumer.prototype as unknown as GuardRunner;
  if (Object.hasOwn(prototype, HOOKED)) return;
  Object.defineProperty(prototype, HOOKED, { value: true });
  const original = prototype.tryActivate;
  prototype.tryActivate = function (...given) {
    const [, args, instance, handler, type] = given;
    const marks = marksOf(instance, handler);
    if (!marks.length) return original.apply(this, given);
    const start = performance.now();
    const refused = (ending: Ending): void => {
      inHandlerScope(type, args, () => {
        for (const mark of marks) {
          const methodArgs = type === 'http' ? routeArguments(instance, mark.key, args) : [];
          void callRecorder(instance, mark, methodArgs)?.(ending, elapsedSince(start));
        }
      });
    };
    return original.apply(this, given).then(
      (allowed) => {
        if (!allowed) refused({ outcome: 'denied', error: new ForbiddenException('Forbidden resource') });
        return allowed;
      },
      (error: unknown) => {
        refused({ outcome: isRefusal(error) ? 'denied' : 'failure', error });
        throw error;
      },
    );
  };
}

const known = new WeakMap<Handler, Mark<DeclaredEvent>[]>();

function marksOf(instance: object, handler: Handler): Mark<DeclaredEvent>[] {
  if (typeof handler !== 'function' || !instance) return [];
  let marks = known.get(handler);
  if (!marks) {
    // Other decorators may have wrapped the method since, so it is found by its place in the class.
    const isAt = (owner: unknown, key: string | symbol): boolean =>
      Reflect.get(owner as object, key) === handler;
    marks = EVENT_MARKS.of(instance).filter(
      ({ key }) => isAt(instance, key) || isAt(Object.getPrototypeOf(instance), key),
    );
    known.set(handler, marks);
  }
  return marks;
}

/** As opposed to a guard that has broken down. `WsException` and `RpcException` have `getError`. */
function isRefusal(error: unknown): boolean {
  const status = statusOf(error);
  return status === undefined ? isRecord(error) && typeof error.getError === 'function' : status < 500;
}
