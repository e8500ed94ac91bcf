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
  /** Records JSON, form and text bodies, redacted. Off by default. */
  bodies?: boolean;
  /** A body is cut after this many bytes. Defaults to 8 KiB; at most 256 KiB. */
  maxBodyBytes?: number;
  /** More names of headers, parameters and fields that are secret. */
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
