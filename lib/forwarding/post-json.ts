import { randomUUID } from 'node:crypto';
import { unescape } from 'node:querystring';
import { setTimeout as sleep } from 'node:timers/promises';
import { isRecord, must } from '../entry/checks.js';
import { AuditError, messageOf } from '../entry/errors.js';

export interface Webhook {
  url: string | URL;
  headers: Record<string, string>;
  timeoutMs: number;
  retries: number;
  retryDelayMs: number;
}

interface Failure {
  cause: string;
  mayPass: boolean;
}

const LONGEST_DELAY_MS = 60_000;

export const HEADERS_CHECK = must(
  'an object of header names and their values, each one line of text',
  (headers) =>
    isRecord(headers) &&
    Object.entries(headers).every(
      ([name, value]) =>
        /^[\w!#$%&'*+.^`|~-]+$/.test(name) && typeof value === 'string' && /^[\t -~]*$/.test(value),
    ),
);

/** Posts until the answer is 2xx or the tries are used up. An error names only the host: the rest is often a secret. */
export async function postJson(hook: Webhook, body: object, signal?: AbortSignal): Promise<void> {
  const url = new URL(hook.url);
  const headers = new Headers(hook.headers);
  headers.set('content-type', 'application/json');
  // A try that timed out may have arrived all the same.
  headers.set('idempotency-key', randomUUID());
  // fetch refuses a URL with credentials, and quotes it in the error.
  if (url.username || url.password) {
    const credentials = Buffer.from(unescape(`${url.username}:${url.password}`));
    headers.set('authorization', `Basic ${credentials.toString('base64')}`);
    url.username = url.password = '';
  }
  const request = { method: 'POST', headers, body: JSON.stringify(body), redirect: 'manual' } as const;
  for (let tries = 1; ; tries++) {
    const failure = await tryOnce(url, request, hook.timeoutMs, signal);
    if (!failure) return;
    if (!failure.mayPass || tries > hook.retries) {
      throw new AuditError(
        `The alert did not reach the webhook at ${url.host} in ${tries} ${tries === 1 ? 'try' : 'tries'}: ${failure.cause}.`,
      );
    }
    const delayMs = Math.min(hook.retryDelayMs * 2 ** (tries - 1), LONGEST_DELAY_MS);
    await sleep(delayMs, undefined, { signal, ref: !signal });
  }
}

async function tryOnce(
  url: URL,
  request: RequestInit,
  timeoutMs: number,
  signal: AbortSignal | undefined,
): Promise<Failure | undefined> {
  const timeout = AbortSignal.timeout(timeoutMs);
  try {
    const response = await fetch(url, {
      ...request,
      signal: signal ? AbortSignal.any([signal, timeout]) : timeout,
    });
    await response.body?.cancel().catch(() => undefined);
    const { ok, status } = response;
    if (ok) return undefined;
    const cause = `it answered ${status}${status < 400 ? ', and redirects are not followed' : ''}`;
    return { cause, mayPass: status >= 500 || status === 408 || status === 429 };
  } catch (error) {
    signal?.throwIfAborted();
    const cause = timeout.aborted
      ? `no answer within ${timeoutMs} ms`
      : messageOf((error as Error).cause ?? error);
    return { cause, mayPass: true };
  }
}
