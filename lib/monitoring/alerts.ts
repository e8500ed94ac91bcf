import { describeFindings, type VerifyResult } from '../chain/verification/findings.js';
import {
  anything,
  callback,
  enforce,
  httpUrl,
  milliseconds,
  shape,
  wholeNumber,
  type Check,
} from '../entry/checks.js';
import { AuditError, messageOf } from '../entry/errors.js';
import { withinTime } from '../entry/time-limit.js';
import { HEADERS_CHECK, postJson } from '../forwarding/post-json.js';

/** Told the result of a verification that failed. */
export type AlertCallback = (result: VerifyResult) => unknown;

/** Where alerts go. Give `callback`, `webhook` or both. */
export interface AlertTargets {
  callback?: AlertCallback;
  /**
   * Gets a POST with the result as JSON, and a sentence in `text` for chat services.
   *
   * Credentials in the URL are sent as basic authorization, and redirects are not followed. The body is the
   * result with its first 20 findings, plus `event: "audit_chain_invalid"`, `time`, and a one-line `text`.
   * It holds no recorded values. The retries of one delivery share an `Idempotency-Key` header.
   */
  webhook?: string | URL;
  /** Sent to the webhook, for example `authorization`. */
  headers?: Record<string, string>;
  /** The limit for the callback, and for each try of the webhook. Defaults to 10,000. */
  timeoutMs?: number;
  /** How often the webhook is tried again after no answer, 408, 429 or 5xx. Defaults to 3. */
  retries?: number;
  /**
   * The wait before the first retry, doubled for each further one. Defaults to 500. It grows to a minute at
   * most.
   */
  retryDelayMs?: number;
}

/** The `chain.alerts` option. */
export type AlertOptions = AlertCallback | AlertTargets;

/** Delivers to one target. With `signal` it is background work, which keeps no process alive. */
export type AlertChannel = (result: VerifyResult, signal?: AbortSignal) => Promise<void>;

const ERRORS_SENT = 20;

const targets = shape({
  callback,
  webhook: httpUrl,
  headers: HEADERS_CHECK,
  timeoutMs: milliseconds,
  retries: wholeNumber(0, 20),
  retryDelayMs: milliseconds,
});

export const ALERTS_CHECK: Check = (value, name) => {
  const problem = (typeof value === 'function' ? anything : targets)(value, name);
  if (problem || alertChannels(value as AlertOptions).length) return problem;
  return `${name} has neither a callback nor a webhook. Give one, or leave the option out.`;
};

export function alertChannels(alerts: AlertOptions): AlertChannel[] {
  const given: AlertTargets = typeof alerts === 'function' ? { callback: alerts } : alerts;
  const {
    callback: tell,
    webhook,
    headers = {},
    timeoutMs = 10_000,
    retries = 3,
    retryDelayMs = 500,
  } = given;
  const channels: AlertChannel[] = [];
  if (tell) {
    channels.push(async (result) => {
      try {
        await withinTime(timeoutMs, 'It', () => tell(result));
      } catch (error) {
        throw new AuditError(`The alert callback failed: ${messageOf(error)}`, { cause: error });
      }
    });
  }
  if (webhook) {
    const hook = { url: webhook, headers, timeoutMs, retries, retryDelayMs };
    channels.push((result, signal) => postJson(hook, bodyOf(result), signal));
  }
  return channels;
}

/**
 * Tells every target about a failed verification; a valid result sends nothing.
 *
 * @throws After all were tried, if any failed.
 */
export async function sendAlert(alerts: AlertOptions, result: VerifyResult): Promise<void> {
  enforce(ALERTS_CHECK, alerts, 'alerts');
  if (result.valid) return;
  const outcomes = await Promise.allSettled(alertChannels(alerts).map((send) => send(result)));
  const failures = outcomes.flatMap((outcome) =>
    outcome.status === 'rejected' ? [outcome.reason as unknown] : [],
  );
  if (failures.length) throw new AuditError(failures.map(messageOf).join(' '), { cause: failures[0] });
}

function bodyOf(result: VerifyResult): object {
  const errors = result.errors.slice(0, ERRORS_SENT);
  return {
    event: 'audit_chain_invalid',
    text: `The audit chain failed verification: ${describeFindings(result)}.`,
    time: new Date(),
    ...result,
    errors,
    moreErrors: result.moreErrors + result.errors.length - errors.length,
  };
}
