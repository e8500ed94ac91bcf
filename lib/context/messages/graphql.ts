import type { IncomingMessage } from 'node:http';
import { isRecord } from '../../entry/checks.js';
import { lendUser } from '../actor.js';
import { knownHttpScope, pathOf } from '../http-scope.js';
import { messageScope } from '../message-scope.js';
import { currentScope, type Scope } from '../scope.js';

/** What graphql-ws keeps for a connection. Nest puts it on the context as `req`, unless told otherwise. */
interface Connection {
  extra?: { request?: IncomingMessage };
}

interface GraphqlContext extends Connection {
  req?: Connection;
  request?: unknown;
}

const operations = new WeakMap<object, Scope>();

/** The scope of the HTTP request that a resolver serves, or else one for its operation. */
export function graphqlScope(args: unknown[]): Scope | undefined {
  // A federation's reference resolver has no arguments, so the context is counted from the end.
  const given = args.at(-2);
  if (!isRecord(given)) return undefined;
  const context: GraphqlContext = given;
  const http = knownHttpScope(context.req) ?? knownHttpScope(context.request);
  const extra = context.extra ?? context.req?.extra;
  const surrounding = currentScope().unit;
  if (http ?? (surrounding && !extra && !operations.has(context))) {
    lendUser((http?.unit ?? surrounding)?.request, context);
    return http;
  }
  const scope =
    operations.get(context) ??
    messageScope({
      transport: 'graphql',
      source: context,
      path: `ws:${pathOf(extra?.request?.url) ?? '/graphql'}`,
      headers: extra?.request?.headers,
      ipAddress: extra?.request?.socket?.remoteAddress,
      // Not `connectionParams`: the client writes those.
      holders: () => [context, context.req, extra, extra?.request],
    });
  operations.set(context, scope);
  return scope;
}
