import { isRecord } from '../../entry/checks.js';
import { messageScope, watchUser } from '../message-scope.js';
import type { Scope } from '../scope.js';

/** Each of Nest's transports has some of these on its context. */
interface RpcContext {
  getPattern?(): string;
  getSubject?(): string;
  getTopic?(): string;
  getChannel?(): string;
  getSocketRef?(): { socket?: { remoteAddress?: string } } | undefined;
  getHeaders?(): { keys?(): string[]; get(name: string): string } | undefined;
  getMetadata?(): unknown;
}

/** Nest gives the guards and the interceptors of one message the same array of arguments. */
const byArguments = new WeakMap<unknown[], Scope>();
/** It gives exception filters a copy. */
const byContext = new WeakMap<object, Scope>();

function headersOf(context: RpcContext): Record<string, unknown> {
  const nats = context.getHeaders?.();
  const pairs = nats?.keys
    ? nats.keys().map((name) => [name, nats.get(name)] as const)
    : Object.entries(context.getMetadata?.() ?? {});
  return Object.fromEntries(pairs.map(([name, value]) => [name.toLowerCase(), value]));
}

/** The scope of a microservice's message, made on first use. */
export function rpcScope(args: unknown[]): Scope {
  const known = byArguments.get(args);
  if (known) return known;
  const context: RpcContext = isRecord(args[1]) ? args[1] : {};
  const headers = headersOf(context);
  const pattern =
    context.getPattern?.() ?? context.getSubject?.() ?? context.getTopic?.() ?? context.getChannel?.();
  watchUser(context, context);
  const scope = messageScope({
    transport: 'rpc',
    source: context,
    path: `rpc:${pattern ?? ''}`,
    payload: args[0],
    headers,
    ipAddress: context.getSocketRef?.()?.socket?.remoteAddress,
    requestId: headers['x-request-id'],
    holders: () => [context],
  });
  byArguments.set(args, scope);
  byContext.set(context, scope);
  return scope;
}

/** The scope of the message whose failure an exception filter handles. */
export function failedRpcScope(args: unknown[]): Scope {
  return byContext.get(args[1] as object) ?? rpcScope(args);
}
