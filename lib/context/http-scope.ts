import type { EventEmitter } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { around } from './around.js';
import { saneRequestId } from './request-id.js';
import { enterScope, type Origin, type Scope } from './scope.js';
import { resumeScope } from './stay-in-scope.js';
import { newTransactionId } from './transaction-id.js';

/** What Express and Fastify requests have in common, and Fastify's `raw`. */
interface HttpRequest {
  headers: IncomingMessage['headers'];
  /** Both frameworks heed `X-Forwarded-For` here only if the application trusts its proxy. */
  ip?: string;
  url?: string;
  originalUrl?: string;
  raw?: IncomingMessage;
}

/** The part of Nest's HTTP adapter that is needed to get in front of every route. */
export interface HttpAdapter {
  getType(): string;
  getInstance(): unknown;
}

type FastifyHook = (request: HttpRequest, reply: { raw: EventEmitter }, next: () => void) => void;

const SCOPE = Symbol.for('nestjs-audit-chain.request-scope');
type Scoped = IncomingMessage & { [SCOPE]?: Scope };

/** The scope that has been opened for an HTTP request; undefined for anything else. */
export function knownHttpScope(request: unknown): Scope | undefined {
  const given = request as (Scoped & { raw?: Scoped }) | null | undefined;
  return given?.[SCOPE] ?? given?.raw?.[SCOPE];
}

/** The scope of a request, made on first use. */
export function httpScope(request: HttpRequest, response?: EventEmitter): Scope {
  return knownHttpScope(request) ?? openScope(request, response);
}

/** Query strings and path parameters carry tokens, and a proxy's absolute URL may carry a password. */
export function pathOf(url: string | undefined): string | null {
  return url?.replace(/^[a-z]+:\/\/[^/?#]*/i, '').split(/[?#;]/, 1)[0] ?? null;
}

function openScope(request: HttpRequest, response: EventEmitter | undefined): Scope {
  const raw = (request.raw ?? request) as Scoped;
  // A closed socket forgets its peer unless it has been asked before.
  const peer = raw.socket?.remoteAddress;
  let origin: Origin | undefined;
  const readOrigin = (): Origin => ({
    ipAddress: request.ip ?? peer ?? null,
    userAgent: request.headers['user-agent'] ?? null,
    path: pathOf(request.originalUrl ?? request.url),
    requestId: saneRequestId(request.headers['x-request-id']),
  });
  const scope: Scope = {
    unit: { request, origin: () => (origin ??= readOrigin()), actor: {}, context: null },
    transactionId: newTransactionId(),
  };
  raw[SCOPE] = scope;
  emitInScope(raw, scope);
  if (response) emitInScope(response, scope);
  return scope;
}

/** Body parsers and `finish` listeners go on from stream events, which fire in the scope of the socket. */
function emitInScope(stream: EventEmitter, scope: Scope): void {
  if (typeof stream.emit !== 'function') return;
  const emit = stream.emit.bind(stream) as (...args: unknown[]) => boolean;
  // Assigned in one step, V8 would put the function in the old generation, and the request with it.
  const inScope = (...args: unknown[]): boolean => resumeScope(scope, () => emit(...args));
  stream.emit = inScope;
}

/** Nest adds the hook that runs middleware before any module exists, and `addHook` can only append. */
function requestHooksOf(fastify: object): FastifyHook[] | undefined {
  const key = Object.getOwnPropertySymbols(fastify).find(
    ({ description }) => description === 'fastify.hooks',
  );
  return key && (fastify as Record<symbol, { onRequest?: FastifyHook[] } | undefined>)[key]?.onRequest;
}

/**
 * Opens a scope for every request. It goes on the framework itself: Nest middleware would miss
 * routes outside the global prefix, and an interceptor runs too late for guards.
 */
export function scopeHttpRequests(adapter: HttpAdapter): void {
  const framework = adapter.getInstance() as object;
  if (adapter.getType() === 'fastify') {
    const fastify = framework as { addHook(name: string, hook: FastifyHook): void };
    const enter: FastifyHook = (request, reply, next) => resumeScope(httpScope(request, reply.raw), next);
    const first = requestHooksOf(fastify);
    if (first) first.unshift(enter);
    else fastify.addHook('onRequest', enter);
    // Again, in case a plugin in between went on from a callback of its own.
    fastify.addHook('preValidation', enter);
  } else {
    // Not use(): it would come after what main.ts adds, or fix routing settings that main.ts may change.
    around<[HttpRequest, EventEmitter]>(framework, 'handle', (handle, args) =>
      enterScope(httpScope(args[0], args[1]), () => handle(...args)),
    );
  }
}
