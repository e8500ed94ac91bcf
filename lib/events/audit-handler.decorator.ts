import { enforce, oneOrList, shape, text } from '../entry/checks.js';
import { AuditInputError } from '../entry/errors.js';
import type { EventDetails } from '../recording/pipeline/event-details.js';
import type { EntityType } from '../recording/pipeline/subject.js';
import { Marks } from './marks.js';
import { ROUTE_CHECK } from './route-pattern.js';

/** The options of `@AuditHandler()`. */
export interface AuditHandlerOptions {
  /** As in `'POST /contact'`, `'DELETE /orders/:id'` and `'/admin/*'`. A RegExp is tried on `'METHOD /path'`. */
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
