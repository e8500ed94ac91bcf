import { callback, flag, listOf, text, wholeNumber, type Check } from '../entry/checks.js';
import type { CallTarget } from './operation.js';

/** How much of a body is read. A longer one cannot be parsed, so it cannot be redacted with certainty. */
export const READ_BYTES = 256 * 1024;
export const DEFAULT_BODY_BYTES = 8 * 1024;

/** How the calls of one client are recorded. */
export interface CallOptions {
  /** The name of the other system. Defaults to the host of each URL. */
  service?: string;
  /** Records the headers of request and response, redacted. Off by default. */
  headers?: boolean;
  /**
   * Records JSON, form and text bodies, redacted. Off by default.
   *
   * JSON and forms are stored as objects, other text as text. A number too long for a double becomes a
   * string, unless axios has parsed, and so rounded, it already. Anything else gives a marker:
   *
   * - `{ omitted: 'size', bytes, start }`: a body past `maxBodyBytes`; `start` is cut after redaction.
   * - `{ omitted: 'size' }`: a body past 256 KiB, which is not parsed.
   * - `{ omitted: 'binary' }`: files, and types that are not text.
   * - `{ omitted: 'stream' }`: streamed uploads, axios streams, server-sent events, and a fetch body that
   *   has not ended after 2 s.
   * - `{ omitted: 'unreadable' }`: a body that broke off, or has a cycle.
   *
   * Redacting a body takes processor time in proportion to its size, before axios answers. With fetch, a
   * copy of the response is read beside the caller's, up to those limits. A failure while the body is being
   * read does not change the entry's outcome. Cancelling a reader of the body, as `break` in `for await`
   * does, waits for the copy, for 2 s at most.
   */
  bodies?: boolean;
  /** A body is cut after this many bytes. Defaults to 8 KiB; at most 256 KiB. */
  maxBodyBytes?: number;
  /**
   * More names of headers, parameters and fields that are secret.
   *
   * These are redacted in any case:
   *
   * - **Everywhere:** the default names of the `redact` option, even if it turns them off, and the names
   *   that it adds. Also signatures, session ids, credentials, `auth`, `pin` and `otp`.
   * - **In query strings, forms and headers** also `key`, `sig`, `code`, `ticket` and names like
   *   `X-Functions-Key`. `Idempotency-Key` is kept. In JSON, these count only beside an OAuth `grant_type`,
   *   `client_id` or `client_secret`.
   * - **In JSON** also where the name is a value: `{ "Name": "password", "Value": ... }`, and lists of pairs
   *   such as `[["Authorization", ...]]`.
   * - **By form:** the user and password of a URL, `Bearer` and `Basic` credentials, and JWTs. A URL's
   *   fragment is dropped.
   * - **Echoes:** a secret of the request that has six characters or more is also removed where an error or
   *   a response quotes it.
   */
  redact?: readonly string[];
  /** Rewrites a URL before it is redacted, for a secret that has no name, as in a webhook's path. */
  redactUrl?: (url: string) => string;
  /** Finds the entity set and key in the redacted URL. Returning nothing leaves it to the built-in rules. */
  parse?: (url: URL, method: string) => CallTarget | null | undefined;
}

export const CALL_OPTION_CHECKS: Record<keyof CallOptions, Check> = {
  service: text,
  headers: flag,
  bodies: flag,
  maxBodyBytes: wholeNumber(64, READ_BYTES),
  redact: listOf(text),
  redactUrl: callback,
  parse: callback,
};
