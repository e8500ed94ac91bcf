import type { IncomingMessage, ServerResponse } from 'node:http';
import { httpScope, type HttpAdapter } from '../context/http-scope.js';
import { enterScope } from '../context/scope.js';
import { isRecord } from '../entry/checks.js';
import { AuditRecordError, messageOf } from '../entry/errors.js';
import { eventFacts } from '../recording/pipeline/event-details.js';
import { within } from '../recording/pipeline/shaping.js';
import { plainId } from '../recording/pipeline/subject.js';
import type { Application } from './applications.js';
import type { AuditHandlerArgs, AuditHandlerOptions, AuditHandlerResult } from './audit-handler.decorator.js';
import { SEVERITY_OF, elapsedSince, outcomeOfStatus } from './call-entry.js';
import type { Found } from './discovery.js';
import { routeTest } from './route-pattern.js';

interface Request {
  headers: IncomingMessage['headers'];
  method: string;
  url: string;
  originalUrl?: string;
  /** The matched route, on Express. */
  route?: { path?: unknown };
  /** The matched route, on Fastify. */
  routeOptions?: { url?: unknown };
}

type Hook = (request: Request, response: ServerResponse & { raw?: ServerResponse }, next: () => void) => void;
type Handler = Found<AuditHandlerOptions>;

/** Runs the handlers when a response ends, so they also see what guards refuse and what has no route. */
export function watchRoutes(
  adapter: HttpAdapter,
  globalPrefix: string,
  application: Application,
  handlers: readonly Handler[],
): void {
  const routed = handlers.map((handler) => ({
    handler,
    tests: [handler.options.routes].flat().map(routeTest),
  }));
  const prefix = `/${globalPrefix}/`.replace(/\/+/g, '/');

  const hook: Hook = (request, reply, next) => {
    const response = reply.raw ?? reply;
    const start = performance.now();
    const ended = (): void => {
      response.off('finish', ended).off('close', ended);
      const { method } = request;
      const path = (request.originalUrl ?? request.url).split(/[?#]/, 1)[0]!;
      // The route's own path holds however the client has spelled or encoded it.
      const paths = [path, request.routeOptions?.url ?? request.route?.path]
        .filter((each) => typeof each === 'string')
        .flatMap((each) =>
          `${each}/`.startsWith(prefix) ? [each, `/${each.slice(prefix.length)}`] : [each],
        );
      const statusCode = response.headersSent ? response.statusCode : 0;
      for (const { handler, tests } of routed) {
        if (!tests.some((test) => paths.some((each) => test(method, each)))) continue;
        const args = { request, method, path, statusCode, durationMs: elapsedSince(start) };
        enterScope(httpScope(request), () => startHandler(application, handler, args));
      }
    };
    response.on('finish', ended).on('close', ended);
    next();
  };
  const server = adapter.getInstance() as { addHook(name: string, hook: Hook): void; use(hook: Hook): void };
  if (adapter.getType() === 'fastify') server.addHook('onRequest', hook);
  else server.use(hook);
}

function startHandler(application: Application, handler: Handler, args: AuditHandlerArgs): void {
  const { events, losses } = application.trail(handler.options.dataSource);
  const running = within(events.recorder.limits.loggerTimeoutMs, 'It', () => handler.call(args))
    .then((result) => record(application, handler, args, result))
    .catch((error: unknown) =>
      losses.report(`@AuditHandler() on ${handler.where} failed: ${messageOf(error)}`, 1),
    );
  void events.store.track(running);
}

async function record(
  application: Application,
  { options }: Handler,
  args: AuditHandlerArgs,
  result: unknown,
): Promise<void> {
  if (result === null || result === undefined) return;
  if (!isRecord(result)) throw new AuditRecordError('It must return { event, ... } or null.');
  const { event, entityType, entityId = null, ...details } = result as unknown as AuditHandlerResult;
  const { method, statusCode, durationMs } = args;
  const facts = eventFacts(event, details, 'AuditHandler');
  facts.outcome ??= outcomeOfStatus(statusCode);
  facts.severity ??= SEVERITY_OF[facts.outcome];
  facts.meta = { method, statusCode, durationMs, ...facts.meta };
  if (!entityType && entityId !== null) facts.entityId = plainId(entityId);
  const { events } = application.trail(options.dataSource, entityType);
  await events.recordAlongside(entityType ? { type: entityType, id: entityId } : null, facts);
}
