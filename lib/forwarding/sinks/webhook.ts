import { callback, enforce, must, shape } from '../../entry/checks.js';
import { AuditError, AuditSetupError } from '../../entry/errors.js';
import { HEADERS_CHECK } from '../post-json.js';
import { sinkOptions, type AuditSink } from '../sink.js';
import { FORMATTED_SINK_CHECKS, formatted, type FormattedSinkOptions } from './format.js';
import { SECRET_CHECK, SIGNATURE_HEADER, sign } from './webhook-signature.js';

/** What `webhookSink()` takes. Its `batchSize` defaults to 100. */
export interface WebhookSinkOptions extends FormattedSinkOptions {
  url: string | URL;
  /** Signs each request. At least 16 bytes. */
  secret: string | Uint8Array;
  /** Sent with each request, such as `Authorization`. */
  headers?: Record<string, string>;
  /** Replaces the global `fetch`, for a proxy or client certificates. */
  fetch?: typeof fetch;
}

function isPlainHttpUrl(value: unknown): boolean {
  if (!URL.canParse(String(value))) return false;
  const { protocol, username, password } = new URL(String(value));
  return /^https?:$/.test(protocol) && !username && !password;
}

const OPTIONS_CHECK = shape(
  {
    ...FORMATTED_SINK_CHECKS,
    url: must('an http or https URL without credentials (those go in "headers")', isPlainHttpUrl),
    secret: SECRET_CHECK,
    // Checked here because the error of fetch would quote the value.
    headers: HEADERS_CHECK,
    fetch: callback,
  },
  ['url', 'secret'],
);

/** Only the code: a message may quote the URL, and a webhook's path or query is often a secret. */
function codeOf(error: unknown): string {
  const { code, cause } = (error ?? {}) as { code?: unknown; cause?: { code?: unknown } };
  const found = cause?.code ?? code;
  return typeof found === 'string' && /^\w+$/.test(found) ? found : 'network error';
}

/**
 * POSTs `{ "entries": [...] }`, or in another `format` an array, signed in the `Audit-Signature` header.
 * Only a 2xx answer accepts them. Errors name the host, and never the path, query, headers or answer.
 */
export function webhookSink(options: WebhookSinkOptions): AuditSink {
  enforce(OPTIONS_CHECK, options, 'webhookSink(options)', AuditSetupError);
  const url = new URL(options.url);
  const { format = 'json' } = options;
  return {
    ...sinkOptions(options),
    name: options.name ?? 'webhook',
    batchSize: options.batchSize ?? 100,
    async write(entries, { signal }) {
      const body = JSON.stringify(
        format === 'json' ? { entries } : entries.map((entry) => formatted(entry, options)),
      );
      const headers = new Headers(options.headers);
      headers.set(
        'content-type',
        format === 'cloudevents' ? 'application/cloudevents-batch+json' : 'application/json',
      );
      headers.set(SIGNATURE_HEADER, sign(options.secret, body));
      const request = { method: 'POST', headers, body, signal, redirect: 'manual' } as const;
      const response = await (options.fetch ?? fetch)(url.href, request).catch((error: unknown) => {
        throw new AuditError(`The webhook at ${url.host} could not be reached: ${codeOf(error)}.`);
      });
      await response.body?.cancel().catch(() => undefined);
      const { ok, status } = response;
      if (ok) return;
      const hint = status >= 300 && status < 400 ? ' Redirects are not followed; give the final URL.' : '';
      throw new AuditError(`The webhook at ${url.host} answered ${status}.${hint}`);
    },
  };
}
