import type { ArgumentsHost } from '@nestjs/common';
import { BaseExceptionFilterContext } from '@nestjs/core/exceptions/base-exception-filter-context.js';
import { GuardsConsumer } from '@nestjs/core/guards/guards-consumer.js';
import { InterceptorsConsumer } from '@nestjs/core/interceptors/interceptors-consumer.js';
import { around } from '../around.js';
import { knownHttpScope } from '../http-scope.js';
import { settleUser } from '../message-scope.js';
import { graphqlScope } from '../messages/graphql.js';
import { failedRpcScope, rpcScope } from '../messages/rpc.js';
import type { Scope } from '../scope.js';
import { handleInScope, isInside } from '../stay-in-scope.js';

type GuardArgs = [guards: unknown, args: unknown[], instance: unknown, method: unknown, type?: string];
type InterceptArgs = [
  all: unknown,
  args: unknown[],
  on: unknown,
  method: unknown,
  next: unknown,
  type?: string,
];

interface Filter {
  func: (exception: unknown, host: ArgumentsHost) => unknown;
}

/** Undefined if the transport has opened the scope itself. */
function scopeFor(type: string | undefined, args: unknown[]): Scope | undefined {
  if (type === 'rpc') return rpcScope(args);
  if (type === 'graphql') return graphqlScope(args);
  return type === 'ws' ? undefined : knownHttpScope(args[0]);
}

function within(scope: Scope | undefined, fn: () => unknown): unknown {
  return !scope || isInside(scope) ? fn() : handleInScope(scope, fn);
}

/** Runs `fn` in the scope of the request or message that Nest has given a handler as `args`. */
export function inHandlerScope(type: string | undefined, args: unknown[], fn: () => unknown): unknown {
  return within(scopeFor(type, args), fn);
}

function scopedFilter(filter: Filter): Filter {
  return {
    ...filter,
    func: (exception, host) => {
      const [type, args] = [host.getType(), host.getArgs<unknown[]>()];
      return within(type === 'rpc' ? failedRpcScope(args) : scopeFor(type, args), () =>
        filter.func(exception, host),
      );
    },
  };
}

/**
 * Runs guards, interceptors, pipes, handlers and exception filters in the scope of their message.
 * Every transport goes through these three classes of Nest's core. A global enhancer would not do:
 * a guard cannot wrap what follows it, and the microservices of a hybrid application inherit none.
 */
export function scopeEnhancers(): void {
  around<GuardArgs>(GuardsConsumer.prototype, 'tryActivate', (proceed, args) =>
    inHandlerScope(args[4], args[1], () => proceed(...args)),
  );
  around<InterceptArgs>(InterceptorsConsumer.prototype, 'intercept', (proceed, args) => {
    const type = args[5] ?? 'http';
    if (type === 'http') return proceed(...args);
    return inHandlerScope(type, args[1], () => {
      // Each resolver of a GraphQL operation has guards of its own.
      if (type !== 'graphql') settleUser();
      return proceed(...args);
    });
  });
  around(BaseExceptionFilterContext.prototype, 'createConcreteContext', (proceed, args) =>
    (proceed(...args) as Filter[]).map(scopedFilter),
  );
}
