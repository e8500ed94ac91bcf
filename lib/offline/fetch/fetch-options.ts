import { isNetworkFailure } from './network-failure.js';

/** A GET request, as the callbacks of {@link OfflineFetchOptions} see it. */
export interface OfflineRequest {
  /** Absolute, without its fragment. */
  readonly url: string;
  readonly headers: Headers;
}

/** Options of `offlineFetch`. */
export interface OfflineFetchOptions {
  /**
   * Makes the real requests. If it adds credentials itself, set `partition`. Default: the global `fetch`. It
   * must give standard `Response` objects.
   */
  fetch?: typeof fetch;
  /** A larger body is passed on but not saved. Default: 10 MiB. */
  maxBytes?: number;
  /** A GET that takes longer than this, body included, is a network failure. Default: no limit. */
  timeoutMs?: number;
  /**
   * Mixed into names and encryption keys, so that knowing a request is not enough to read its copy. Changing
   * it makes all copies unreachable.
   */
  secret?: string | Uint8Array;
  /** Whose copies these are, such as a user's id. Partitions never share a copy. */
  partition?: string | ((request: OfflineRequest) => string);
  /**
   * Request headers to leave out of the key, beside the tracing ones. A credential needs a `partition`.
   *
   * They are left out even if `Vary` names them. By default, only headers that change from call to call are
   * left out: `traceparent`, `tracestate`, `baggage`, `b3`, `x-b3-*`, `x-datadog-*`, `sentry-trace`,
   * `x-amzn-trace-id`, `x-cloud-trace-context`, `request-id`, `x-request-id`, `x-correlation-id`,
   * `x-transaction-id`, `cache-control`, `pragma`, `if-none-match` and `if-modified-since`.
   */
  ignoreHeaders?: readonly string[];
  /** Return `false` to pass a successful response on at once, unsaved. It must not read the body. */
  shouldSave?: (response: Response, request: OfflineRequest) => boolean;
  /** Replaces the test for which errors are answered from the store. The caller's abort never is. */
  isNetworkFailure?: (error: unknown) => boolean;
  /** How long a request waits for the store before going on without it. Default: 5,000. */
  storeTimeoutMs?: number;
  /** Told when a copy cannot be saved or read. Default: one process warning, the first time. */
  onStoreError?: (error: unknown) => void;
}

type WithoutDefault = 'timeoutMs' | 'partition';

/** The options, checked, with their defaults, and with header names in lower case. */
export type FetchSettings = Required<Omit<OfflineFetchOptions, WithoutDefault>> &
  Pick<OfflineFetchOptions, WithoutDefault>;

type Rule = [expected: string, test: (value: unknown) => boolean];

const DEFAULT_MAX_BYTES = 10 * 1024 * 1024;
const DEFAULT_STORE_TIMEOUT_MS = 5000;
// setTimeout() fires at once when given more.
const MAX_DELAY_MS = 2 ** 31 - 1;
const CREDENTIAL_HEADER = /auth|cookie|token|key|secret|session|signature|password/;

const FUNCTION: Rule = ['a function', (value) => typeof value === 'function'];
const DELAY: Rule = [
  `a number of milliseconds from 1 to ${MAX_DELAY_MS}`,
  (value) => typeof value === 'number' && value >= 1 && value <= MAX_DELAY_MS,
];
const RULES: Record<keyof OfflineFetchOptions, Rule> = {
  fetch: FUNCTION,
  maxBytes: ['a number of bytes, 0 or more', (value) => typeof value === 'number' && value >= 0],
  timeoutMs: DELAY,
  secret: [
    'a string or bytes, not empty',
    (value) => isText(value) || (ArrayBuffer.isView(value) && value.byteLength > 0),
  ],
  partition: [
    'a string that is not empty, or a function',
    (value) => isText(value) || typeof value === 'function',
  ],
  ignoreHeaders: ['an array of header names', (value) => Array.isArray(value) && value.every(isText)],
  shouldSave: FUNCTION,
  isNetworkFailure: FUNCTION,
  storeTimeoutMs: DELAY,
  onStoreError: FUNCTION,
};

/** Checks the options and fills in their defaults. */
export function resolveOptions(options: OfflineFetchOptions): FetchSettings {
  for (const [name, value] of Object.entries(options)) {
    if (!Object.hasOwn(RULES, name)) {
      throw new TypeError(
        `offlineFetch() has no option "${name}". Use one of: ${Object.keys(RULES).join(', ')}.`,
      );
    }
    const [expected, test] = RULES[name as keyof OfflineFetchOptions];
    if (value !== undefined && !test(value)) {
      throw new TypeError(`The offlineFetch() option "${name}" is not valid. Give ${expected}.`);
    }
  }

  const ignoreHeaders = (options.ignoreHeaders ?? []).map((name) => name.toLowerCase());
  const credential = ignoreHeaders.find((name) => CREDENTIAL_HEADER.test(name));
  if (credential && options.partition === undefined) {
    throw new TypeError(
      `Ignoring the header "${credential}" could serve one user's responses to another. ` +
        'Set "partition" to say whose they are.',
    );
  }

  return {
    // Taken now: looked up at each call, `globalThis.fetch = offlineFetch(store)` would call itself.
    fetch: options.fetch ?? globalThis.fetch,
    maxBytes: options.maxBytes ?? DEFAULT_MAX_BYTES,
    timeoutMs: options.timeoutMs,
    secret: options.secret ?? '',
    partition: options.partition,
    ignoreHeaders,
    shouldSave: options.shouldSave ?? (() => true),
    isNetworkFailure: options.isNetworkFailure ?? isNetworkFailure,
    storeTimeoutMs: options.storeTimeoutMs ?? DEFAULT_STORE_TIMEOUT_MS,
    onStoreError: options.onStoreError ?? warnOnce(),
  };
}

function isText(value: unknown): boolean {
  return typeof value === 'string' && value !== '';
}

function warnOnce(): (error: unknown) => void {
  let warned = false;
  return (error) => {
    if (warned) return;
    warned = true;
    process.emitWarning(
      `The offline store failed, so responses may be missing offline: ${String(error)} ` +
        '(set onStoreError to see every failure)',
      'OfflineStoreWarning',
    );
  };
}
