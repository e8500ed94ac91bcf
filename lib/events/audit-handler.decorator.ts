import { enforce, oneOrList, shape, text } from '../entry/checks.js';
import { AuditInputError } from '../entry/errors.js';
import type { EventDetails } from '../recording/pipeline/event-details.js';
import type { EntityType } from '../recording/pipeline/subject.js';
import { Marks } from './marks.js';
import { ROUTE_CHECK } from './route-pattern.js';

/** The options of `@AuditHandler()`. */
export interface AuditHandlerOptions {
  /**
   * As in `'POST /contact'`, `'DELETE /orders/:id'` and `'/admin/*'`. A RegExp is tried on `'METHOD /path'`.
   *
   * - `'POST /contact'` matches that method and path, in any case, with or without a closing slash.
   * - `'/contact'` matches any method.
   * - `'DELETE /orders/:id'` matches any one segment in place of `:id`.
   * - `'/admin/*'` matches `/admin` and everything under it.
   * - A `RegExp` is tried on `METHOD /path`, and on the method with the route's declared path.
   *
   * The global prefix may be written or left out. A version in the URI must be written:
   * `'POST /v1/contact'`, or `'POST /:version/contact'` for all.
   */
  routes: string | RegExp | readonly (string | RegExp)[];
  /** The data source whose trail gets the entries. Defaults to the one that has the entity, or the default one. */
  dataSource?: string;
}

/** What a handler is told once a request has been answered. */
export interface AuditHandlerArgs<Request = unknown> {
  /** The request of Express or Fastify. */
  request: Request;
  method: string;
  /** Without the query string. */
  path: string;
  /** 0 if the client left before there was an answer. */
  statusCode: number;
  durationMs: number;
}

/** The event that a handler returns. Its outcome follows from the status code unless it is given. */
export interface AuditHandlerResult extends EventDetails {
  event: string;
  entityType?: EntityType | null;
  entityId?: unknown;
}

export const HANDLER_MARKS = new Marks<AuditHandlerOptions>('@AuditHandler()');

const OPTIONS_CHECK = shape({ routes: oneOrList(ROUTE_CHECK), dataSource: text }, ['routes']);

/**
 * Calls a provider's method with `AuditHandlerArgs` after each HTTP request to one of the routes.
 * The method returns an `AuditHandlerResult` to record, or `null`.
 *
 * A result, which may be promised, is `event` with any of `entityType`, `entityId` and the options of
 * `record()`. The outcome and severity follow the status code unless they are given, and `meta` gets
 * `method`, `statusCode` and `durationMs`. A handler that throws, or takes longer than
 * `limits.loggerTimeoutMs`, loses its entry, which is logged. Its provider must be a singleton, and not in a
 * lazily loaded module: `load()` rejects one that has a handler.
 */
export function AuditHandler(options: AuditHandlerOptions): MethodDecorator {
  enforce(OPTIONS_CHECK, options, '@AuditHandler() options');
  if (![options.routes].flat().length) {
    throw new AuditInputError(
      '@AuditHandler() options.routes is empty. Name a route, as in "POST /contact".',
    );
  }
  return (target, key, descriptor) => void HANDLER_MARKS.add(target, key, descriptor, options);
}
