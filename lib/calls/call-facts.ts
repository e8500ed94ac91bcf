import type { Values } from '../entry/audit-entry.js';
import { messageOf } from '../entry/errors.js';
import { fitText } from '../entry/text.js';
import type { Facts } from '../recording/pipeline/recorder.js';
import { capBody, redactBody } from './body.js';
import { DEFAULT_BODY_BYTES, type CallOptions } from './call-options.js';
import { headerOf, type HeaderPairs } from './headers.js';
import { operationOf, targetOf, type CallTarget } from './operation.js';
import type { CallSecrets } from './redaction/call-secrets.js';
import { Redactor } from './redaction/redactor.js';

/** A request or a response, as the client had it. */
export interface Message {
  headers: HeaderPairs;
  body?: unknown;
}

/** One call, with its secrets still in it. */
export interface Exchange {
  method: string;
  url: string;
  request: Message;
  response?: Message;
  /** 0 if there was no response. */
  statusCode: number;
  durationMs: number | null;
  /** Present if the client threw, whatever it threw. */
  failure?: { error: unknown };
  /** Secrets that the client was given in another way. */
  credentials?: string[];
}

const TEXT_LENGTH = 2048;
const HEADER_LENGTH = 512;
const HEADER_COUNT = 64;
/** How much of a URL, header or error is looked at. A secret that the cut splits still has its name. */
const SCANNED = 32 * 1024;

/** fetch says only "fetch failed"; the reason is in `cause`. */
function errorText(error: unknown): string {
  const parts: string[] = [];
  for (let at = error, depth = 0; depth < 4 && (at || !depth); depth++) {
    const message = String(messageOf(at));
    const { code, cause } = (at ?? {}) as { code?: unknown; cause?: unknown };
    const named = typeof code === 'string' && !message.includes(code) ? `${message} (${code})` : message;
    if (!parts.some((part) => part.includes(message))) parts.push(named);
    at = cause;
  }
  return parts.join(': ');
}

function redactHeaders({ headers }: Message, redactor: Redactor): Values {
  const safe = headers.map(([name, value]): [string, string] => [
    fitText(name, HEADER_LENGTH),
    fitText(redactor.header(name, value.slice(0, SCANNED)), HEADER_LENGTH),
  ]);
  return Object.fromEntries(safe.slice(0, HEADER_COUNT));
}

function shownParts(exchange: Exchange, options: CallOptions, redactor: Redactor): Values {
  const parts: Values = {};
  for (const side of ['request', 'response'] as const) {
    const message = exchange[side];
    if (message && options.headers) parts[`${side}Headers`] = redactHeaders(message, redactor);
    const body = options.bodies && message && bodyOf(message, redactor);
    if (body) parts[`${side}Body`] = capBody(body, options.maxBodyBytes ?? DEFAULT_BODY_BYTES);
  }
  return parts;
}

function bodyOf({ body, headers }: Message, redactor: Redactor): unknown {
  return redactBody(body, headerOf(headers, 'content-type'), redactor);
}

/** A fault in the user's function must not cost the entry. */
function attempt<T>(fn: () => T): T | undefined {
  try {
    return fn();
  } catch {
    return undefined;
  }
}

/** The entry of a call, without its secrets. */
export function callFacts(
  exchange: Exchange,
  options: CallOptions,
  secrets: CallSecrets,
  hook: string,
): Facts & { meta: Values } {
  const { statusCode, request, failure } = exchange;
  const redactor = new Redactor(secrets);
  // What is not stored is read too, for the secrets that the stored parts may quote.
  exchange.credentials?.forEach(redactor.hide);
  redactHeaders(request, redactor);
  redactor.url(exchange.url.slice(0, SCANNED));
  if (failure ?? (options.bodies || options.headers)) bodyOf(request, redactor);

  const rewritten = options.redactUrl ? attempt(() => options.redactUrl!(exchange.url)) : exchange.url;
  // If `redactUrl` fails, the path that it was to clean is left out.
  const given =
    typeof rewritten === 'string' ? rewritten : (attempt(() => new URL(exchange.url).origin) ?? '');
  const url = fitText(redactor.url(given.slice(0, SCANNED)), TEXT_LENGTH);
  const method = exchange.method.toUpperCase();
  // OData v2 sends MERGE and DELETE through POST.
  const tunnelled =
    headerOf(request.headers, 'x-http-method') ?? headerOf(request.headers, 'x-http-method-override');
  const target: CallTarget =
    attempt(() => options.parse?.(new URL(url, 'http://unknown.invalid'), method)) ?? targetOf(url);
  const failed = failure !== undefined || statusCode >= 400;
  return {
    kind: 'call',
    event: operationOf((method === 'POST' && tunnelled?.toUpperCase()) || method, url),
    hook,
    outcome: failed ? 'failure' : 'success',
    severity: failed ? 'warning' : 'info',
    meta: {
      service: options.service ?? attempt(() => new URL(url).host) ?? null,
      method,
      url,
      statusCode,
      durationMs: exchange.durationMs,
      entitySet: target.entitySet ?? null,
      entityKey: target.entityKey?.toString() ?? null,
      ...shownParts(exchange, options, redactor),
      error: failure
        ? fitText(
            redactor.text(
              errorText(failure.error)
                .slice(0, SCANNED)
                .replaceAll(exchange.url || url, () => url),
            ),
            TEXT_LENGTH,
          )
        : null,
    },
  };
}
