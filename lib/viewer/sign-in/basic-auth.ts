import { timingSafeEqual } from 'node:crypto';
import type { AuditId } from '../../context/actor.js';
import { isRecord, record, shape, text, type Check } from '../../entry/checks.js';
import { sha256 } from '../../entry/sha256.js';
import { ID_CHECK, TENANT_GIVEN_CHECK, type Reader } from './reader.js';

/** The `basicAuth` option. */
export interface AuditViewerBasicAuth {
  /** Passwords by user name. A user with a `tenantId` sees that tenant's entries. */
  users: Readonly<Record<string, string | { password: string; tenantId?: AuditId }>>;
}

export const CHALLENGE = 'Basic realm="Audit trail", charset="UTF-8"';

const ACCOUNT_CHECK = shape({ password: text, tenantId: ID_CHECK }, ['password']);

const USERS_CHECK: Check = (users, name) => {
  if (!isRecord(users)) return record(users, name);
  if (!Object.keys(users).length) return `${name} is empty. Give at least one name with its password.`;
  for (const [user, account] of Object.entries(users)) {
    // Such a name is not quoted: it may be `name:password`.
    if (!/^[^:\p{Cc}]{1,255}$/u.test(user))
      return `A name in ${name} is empty or too long, or has a colon or a control character.`;
    const at = `${name}.${user}`;
    const problem = isRecord(account)
      ? (ACCOUNT_CHECK(account, at) ?? TENANT_GIVEN_CHECK(account, at))
      : text(account, at);
    if (problem) return problem;
  }
  return undefined;
};

export const BASIC_AUTH_CHECK = shape({ users: USERS_CHECK }, ['users']);

/** Keyboards differ in how they compose an accent. Digests have one length, whatever was typed. */
const digestOf = (credentials: string): Buffer => Buffer.from(sha256(credentials.normalize()));

/** Who an `Authorization` header is from. The time that it takes tells nothing of names or passwords. */
export function basicReader({ users }: AuditViewerBasicAuth, header = ''): Reader | undefined {
  const [, encoded] = /^Basic +([\w+/]+=*) *$/i.exec(header) ?? [];
  if (!encoded) return undefined;
  const given = digestOf(Buffer.from(encoded, 'base64').toString());
  let reader: Reader | undefined;
  for (const [userId, account] of Object.entries(users)) {
    const { password, tenantId } = typeof account === 'string' ? { password: account } : account;
    if (timingSafeEqual(given, digestOf(`${userId}:${password}`)))
      reader = { userId, ...(tenantId !== undefined && { tenantId: String(tenantId) }) };
  }
  return reader;
}
