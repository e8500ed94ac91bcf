import { isRecord } from '../entry/checks.js';
import { saneRequestId } from './request-id.js';
import { currentScope, type Origin, type Scope } from './scope.js';
import { newTransactionId } from './transaction-id.js';

/**
 * What the `user` option and custom loggers are given outside HTTP. It also inherits all members
 * of the socket, the microservice context, the GraphQL context or the job.
 *
 * If a `user` option that was written for HTTP alone throws a `TypeError` on a message, the default rule is
 * used for that message, and one warning is logged.
 */
export interface AuditMessage {
  transport: 'ws' | 'rpc' | 'graphql' | 'job';
  /** What the server's own code has set as `user`; never what the sender wrote. */
  user: unknown;
  /** Those of the handshake or the message, in lower case. The sender chooses them. */
  headers: Record<string, unknown>;
  /** The body of the message. The sender chooses it. */
  payload: unknown;
}

/** What the reader of a transport knows about one message. */
export interface Arrival {
  transport: AuditMessage['transport'];
  source: unknown;
  path: string;
  payload?: unknown;
  headers?: Record<string, unknown>;
  ipAddress?: string;
  /** Used if it is sane. */
  requestId?: unknown;
  /** The server's objects on which a guard may leave `user`, nearest first. */
  holders?: () => unknown[];
}

const USER = Symbol.for('nestjs-audit-chain.message-user');

/** Who sent one message, as far as the server has established it. */
class Sender {
  private known: { user: unknown } | undefined;
  private readonly claimed: unknown;

  constructor(private readonly arrival: Arrival) {
    this.claimed = userOf(arrival.payload);
  }

  get user(): unknown {
    if (this.known) return this.known.user;
    // A `user` in the payload counts only if a guard has replaced the one that arrived.
    const inPayload = userOf(this.arrival.payload);
    if (inPayload && inPayload !== this.claimed) return inPayload;
    return this.arrival.holders?.().map(userOf).find(Boolean);
  }

  set user(user: unknown) {
    this.known = { user };
  }

  settle(): void {
    this.known = { user: this.user };
  }
}

export function userOf(holder: unknown): unknown {
  return isRecord(holder) ? holder.user : undefined;
}

function senderOf(request: unknown): Sender | undefined {
  return (request as { [USER]?: Sender } | undefined)?.[USER];
}

export function isMessage(request: unknown): request is AuditMessage {
  return senderOf(request) !== undefined;
}

/** A new scope for one message. It inherits nothing from the code that happens to deliver it. */
export function messageScope(arrival: Arrival): Required<Pick<Scope, 'unit' | 'transactionId'>> {
  const { transport, source, payload, headers = {} } = arrival;
  const sender = new Sender(arrival);
  const request: unknown = Object.create(isRecord(source) ? source : Object.prototype, {
    [USER]: { value: sender },
    user: { enumerable: true, get: () => sender.user },
    transport: { enumerable: true, value: transport },
    headers: { enumerable: true, value: headers },
    payload: { enumerable: true, value: payload },
  });
  let origin: Origin | undefined;
  const readOrigin = (): Origin => ({
    ipAddress: arrival.ipAddress ?? null,
    userAgent: typeof headers['user-agent'] === 'string' ? headers['user-agent'] : null,
    path: arrival.path,
    requestId: saneRequestId(arrival.requestId),
  });
  return {
    unit: { request, origin: () => (origin ??= readOrigin()), actor: {}, context: null },
    transactionId: newTransactionId(),
  };
}

/** The guards have passed. What later messages do to a shared socket no longer concerns this one. */
export function settleUser(): void {
  senderOf(currentScope().unit?.request)?.settle();
}

/**
 * Credits an assignment to `holder.user` to the message of `source` whose code makes it. Messages
 * on one socket overlap, so the last value set may be another's. Reading it works as before.
 */
export function watchUser(holder: unknown, source: object): void {
  if (!isRecord(holder) || !Object.isExtensible(holder)) return;
  const own = Object.getOwnPropertyDescriptor(holder, 'user');
  // An accessor is this one, or the application's own.
  if (own ? !own.writable || !own.configurable : 'user' in holder) return;
  let value = holder.user;
  const set = (user: unknown): void => {
    value = user;
    Object.defineProperty(holder, 'user', { enumerable: true });
    const { request } = currentScope().unit ?? {};
    const sender = senderOf(request);
    if (sender && Object.getPrototypeOf(request) === source) sender.user = user;
  };
  Object.defineProperty(holder, 'user', { configurable: true, enumerable: !!own, get: () => value, set });
}
