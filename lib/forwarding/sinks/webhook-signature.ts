import { createHmac, timingSafeEqual } from 'node:crypto';
import { enforce, milliseconds, must, oneOrList, record, shape } from '../../entry/checks.js';
import { AuditError } from '../../entry/errors.js';
import type { AuditCloudEvent } from '../../query/formats/cloud-events.js';
import type { EcsDocument } from '../../query/formats/ecs.js';
import type { ForwardedEntry } from '../sink.js';

export const SIGNATURE_HEADER = 'audit-signature';

const SIGNATURE = /^t=(\d{1,12}),v1=([0-9a-f]{64})$/;
const DEFAULT_TOLERANCE_MS = 5 * 60 * 1000;

/** A request did not come from a webhook sink that has the secret, or is too old. */
export class WebhookSignatureError extends AuditError {
  override name = 'WebhookSignatureError';
}

/** What `verifyWebhook()` takes. */
export interface WebhookRequest {
  /** The body exactly as it arrived, not parsed. */
  body: string | Uint8Array;
  /** As Node or fetch gives them. */
  headers: Record<string, string | string[] | undefined> | { get(name: string): string | null };
  /** Several while the secret is being changed. */
  secret: string | Uint8Array | readonly (string | Uint8Array)[];
  /** How far the time of signing may be from now. Defaults to five minutes. */
  toleranceMs?: number;
}

const isBytes = (value: unknown): value is string | Uint8Array =>
  typeof value === 'string' || ArrayBuffer.isView(value);

export const SECRET_CHECK = must(
  'a string or a Buffer of at least 16 bytes',
  (value) => isBytes(value) && Buffer.byteLength(value) >= 16,
);

const REQUEST_CHECK = shape(
  {
    body: must('the raw body, as a string or a Buffer', isBytes),
    headers: record,
    secret: oneOrList(SECRET_CHECK),
    toleranceMs: milliseconds,
  },
  ['body', 'headers', 'secret'],
);

function mac(secret: string | Uint8Array, seconds: string, body: string | Uint8Array): Buffer {
  return createHmac('sha256', secret).update(`${seconds}.`).update(body).digest();
}

export function sign(secret: string | Uint8Array, body: string): string {
  const seconds = String(Math.floor(Date.now() / 1000));
  return `t=${seconds},v1=${mac(secret, seconds, body).toString('hex')}`;
}

function signatureIn(headers: WebhookRequest['headers']): unknown {
  if (typeof headers.get === 'function') return headers.get(SIGNATURE_HEADER);
  return Object.entries(headers).find(([name]) => name.toLowerCase() === SIGNATURE_HEADER)?.[1];
}

/** For the receiver of `webhookSink()`: returns the entries of a genuine request, or throws `WebhookSignatureError`. */
export function verifyWebhook(request: WebhookRequest): ForwardedEntry[];
/** The same for a sink with a `format`: `verifyWebhook<EcsDocument>(request)`. */
export function verifyWebhook<Item extends EcsDocument | AuditCloudEvent>(request: WebhookRequest): Item[];
export function verifyWebhook(request: WebhookRequest): object[] {
  enforce(REQUEST_CHECK, request, 'verifyWebhook(request)');
  const { body, headers, secret, toleranceMs = DEFAULT_TOLERANCE_MS } = request;
  const [, seconds, hex] = SIGNATURE.exec(String(signatureIn(headers))) ?? [];
  if (!seconds || !hex)
    throw new WebhookSignatureError('The Audit-Signature header is missing or malformed.');
  const given = Buffer.from(hex, 'hex');
  if (
    !(isBytes(secret) ? [secret] : secret).some((each) => timingSafeEqual(mac(each, seconds, body), given))
  ) {
    throw new WebhookSignatureError(
      'The signature does not match. Check the secret, and that the body is given as it arrived.',
    );
  }
  if (Math.abs(Date.now() - Number(seconds) * 1000) > toleranceMs) {
    throw new WebhookSignatureError(
      `The request was not signed within ${toleranceMs} ms of now: it is a replay, or a clock is wrong.`,
    );
  }
  const parsed = JSON.parse(Buffer.from(body).toString()) as { entries: ForwardedEntry[] } | object[];
  if (Array.isArray(parsed)) return parsed;
  return parsed.entries.map((entry) => ({ ...entry, createdAt: new Date(entry.createdAt) }));
}
