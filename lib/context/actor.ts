import { isRecord } from '../entry/checks.js';
import { AuditInputError, AuditRecordError, messageOf } from '../entry/errors.js';
import { logger } from './logger.js';
import { isMessage, userOf } from './message-scope.js';
import type { Actor, Unit } from './scope.js';

/** An id of a user or a tenant. It is stored as text. */
export type AuditId = string | number | bigint;

/** What the `user` option returns. */
export type AuditUser =
  | AuditId
  | { id?: AuditId | null; type?: string | null; impersonatorId?: AuditId | null; tenantId?: AuditId | null }
  | null
  | undefined;

export type UserReader = (request: never) => AuditUser;

const LENDER = Symbol.for('nestjs-audit-chain.user-lender');

/** Lets `holder.user` stand in where the request has none, as a GraphQL context's does. */
export function lendUser(request: unknown, holder: object): void {
  if (isRecord(request)) Object.defineProperty(request, LENDER, { value: holder, configurable: true });
}

export function defaultUser(request: unknown): AuditUser {
  const { user, raw, [LENDER]: lender } = request as { user?: unknown; raw?: unknown; [LENDER]?: unknown };
  // Nest middleware on Fastify is given the raw request, and sets the user there.
  const found = user ?? userOf(raw) ?? userOf(lender);
  return isRecord(found) ? { id: (found.id ?? found.sub) as AuditId | undefined } : undefined;
}

export function idText(id: unknown): string | null {
  // An id may be an object with its own toString, as MongoDB's ObjectId is.
  return id === null || id === undefined ? null : (id as AuditId).toString();
}

const NOBODY: Actor = { userId: null, userType: null, impersonatorId: null, tenantId: null };

const warnedOf = new WeakSet<UserReader>();

function askForUser(request: unknown, readUser: UserReader): AuditUser {
  try {
    return readUser(request as never);
  } catch (error) {
    // An option written for HTTP, such as `request.session.userId`, must not fail every job.
    if (!isMessage(request) || (error as Error | undefined)?.name !== 'TypeError') {
      throw new AuditRecordError(
        `The "user" option threw: ${messageOf(error)}. Return undefined for a request that has no user.`,
        { cause: error },
      );
    }
    if (!warnedOf.has(readUser)) {
      warnedOf.add(readUser);
      logger.warn(
        `The "user" option threw outside HTTP (${request.transport}), so the default is used there: ${messageOf(error)}. Check request.transport in it.`,
      );
    }
    return defaultUser(request);
  }
}

export function actorOf(unit: Unit | undefined, readUser: UserReader): Actor {
  if (!unit) return NOBODY;
  const user = unit.request === undefined ? undefined : askForUser(unit.request, readUser);
  if (typeof user !== 'object' || user === null || isIdObject(user)) {
    // `request.user && request.user.id` may give false.
    return { ...NOBODY, userId: (user as unknown) === false ? null : idText(user), ...unit.actor };
  }
  if ('then' in user) {
    throw new AuditInputError(
      'The "user" option returned a promise. Look the user up in a guard, and read the result from the request.',
    );
  }
  return {
    userId: idText(user.id),
    userType: idText(user.type),
    impersonatorId: idText(user.impersonatorId),
    tenantId: idText(user.tenantId),
    ...unit.actor,
  };
}

/** An ObjectId, unlike a user, has a text of its own and no `id` that could be stored. */
function isIdObject(value: object): boolean {
  const { id, toString } = value as { id?: unknown; toString?: () => string };
  return (
    (id === undefined || ArrayBuffer.isView(id)) &&
    !(toString?.call(value) ?? '[object').startsWith('[object')
  );
}

/** What the `user` option is given: a request, a socket, a message or a job, as the guards have left it. */
export interface AuditRequest {
  user?: Record<string, string | number | undefined>;
  headers: Record<string, string | undefined>;
}
