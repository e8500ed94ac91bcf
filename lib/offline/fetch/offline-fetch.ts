import type { OfflineStore } from '../store/offline-store.js';
import { TEMPORARY_REDIRECTS, isDetour } from './detour.js';
import { resolveOptions, type FetchSettings, type OfflineFetchOptions } from './fetch-options.js';
import { keyCoversVary, keyRequest, type KeyedRequest } from './request-key.js';
import { takeTurn } from './request-order.js';
import { bufferBody } from './response-body.js';
import { ResponseCopies } from './response-copies.js';

/** A `fetch` that falls back on saved responses. */
export interface OfflineFetch {
  (input: string | URL | Request, init?: RequestInit): Promise<Response>;
  /** The store's key for a request, to delete its copy with. `undefined` if it could never have one. */
  keyOf(input: string | URL | Request, init?: RequestInit): string | undefined;
}

const REDIRECTS = new Set([301, 308, ...TEMPORARY_REDIRECTS]);
const ENDLESS_TYPE = /^(text\/event-stream|multipart\/x-mixed-replace)/i;

/**
 * Wraps `fetch` so that successful GETs are saved, and are served again only when the network fails.
 * `offlineInfo(response)` tells such a copy from a live response. Other methods pass straight through,
 * and a failing store never fails a request.
 *
 * - A GET has status 200 to 299: the caller gets the response, and the copy is replaced.
 * - A GET with `redirect: 'manual'` is redirected: the caller gets the redirect, and the copy is replaced,
 *   except that a 302, 303 or 307 never replaces a success.
 * - A GET has any other status, such as 401, 404 or 503: the caller gets the response, and the copy stays.
 * - The name does not resolve, the connection fails or breaks, or `timeoutMs` passes: the caller gets the
 *   copy, or the error if there is none, and the copy stays.
 * - The caller's `signal` aborts, `AbortSignal.timeout()` included: the caller gets the error, and the copy
 *   stays.
 * - Any other error, such as a refused certificate or a redirect loop: the caller gets the error, and the
 *   copy stays.
 * - Another method, `cache: 'no-store'`, or `integrity`: the caller gets what `fetch` gives, and the copy is
 *   not used.
 * - The store fails or hangs: the caller gets the response or the network's error, and the copy may be
 *   missing or old; `onStoreError` is told.
 *
 * A copy has the original status, headers, URL and decoded body. `Set-Cookie` and the headers that describe
 * the transfer are left out. It is marked with `X-Offline-Cache: hit`, `X-Offline-Saved-At` (ISO 8601) and
 * `Age` (seconds since then).
 *
 * A response is read and saved before it is returned, so a body that breaks off is answered from the store
 * too. These are passed on unsaved, and an earlier copy stays:
 *
 * - a body over `maxBytes`, counted after decompression;
 * - `text/event-stream` and `multipart/x-mixed-replace` (refuse other long-lived streams in `shouldSave`);
 * - a response whose `Vary` is `*` or names a header that the key leaves out by default;
 * - a detour: a followed redirect to a path such as `/login`, or to HTML when `Accept` asks for JSON or CSV;
 *   HTML where the copy is not HTML; or a followed redirect to another place that gives another media type
 *   than the copy has, or HTML where the copy was reached directly;
 * - the answer to a request that was sent before one whose answer is saved already, through the same store
 *   object.
 */
export function offlineFetch(
  store: Pick<OfflineStore, 'get' | 'set'>,
  options: OfflineFetchOptions = {},
): OfflineFetch {
  if (typeof store?.get !== 'function' || typeof store.set !== 'function') {
    throw new TypeError(
      'offlineFetch() was given no store. Pass the result of await OfflineStore.open(dir).',
    );
  }
  const settings = resolveOptions(options);
  const copies = new ResponseCopies(store, settings);
  const { fetch: send, maxBytes, timeoutMs } = settings;

  async function fetchOrRecall(input: string | URL | Request, init?: RequestInit): Promise<Response> {
    const request = keyRequest(input, init, settings);
    if (!request) return send(input, init);

    const deadline = timeoutMs === undefined ? undefined : startDeadline(timeoutMs, request.signal);
    const turn = takeTurn(store, request.storeKey);
    try {
      const live = await send(input, deadline ? { ...init, signal: deadline.signal } : init);
      if (!isWorthSaving(live, request, settings)) return live;
      const { response, body } = await bufferBody(live, maxBytes);
      const isData = body && !(await isDetour(response, request, () => copies.find(request)));
      if (isData && turn.claim()) await copies.save(request, response, body);
      return response;
    } catch (error) {
      // The signal decides, not the error: a caller may abort with any reason, a TimeoutError included.
      if (request.signal?.aborted || !(deadline?.signal.aborted || settings.isNetworkFailure(error)))
        throw error;
      const copy = await copies.find(request);
      request.signal?.throwIfAborted();
      if (!copy) throw error;
      return copy;
    } finally {
      deadline?.cancel();
      turn.end();
    }
  }

  const keyOf: OfflineFetch['keyOf'] = (input, init) => keyRequest(input, init, settings)?.storeKey;
  return Object.assign(fetchOrRecall, { keyOf });
}

function isWorthSaving(response: Response, { url, headers }: KeyedRequest, settings: FetchSettings): boolean {
  return (
    (response.ok || REDIRECTS.has(response.status)) &&
    !ENDLESS_TYPE.test(response.headers.get('content-type') ?? '') &&
    keyCoversVary(response, settings) &&
    settings.shouldSave(response, { url, headers })
  );
}

// Not AbortSignal.timeout(), which could not be called off and would cut a stream the caller is reading.
function startDeadline(ms: number, caller: AbortSignal | undefined): { signal: AbortSignal; cancel(): void } {
  const controller = new AbortController();
  const message = `The server did not answer in ${ms} ms. Check the network, or raise timeoutMs.`;
  const timer = setTimeout(() => controller.abort(new DOMException(message, 'TimeoutError')), ms);
  return {
    signal: caller ? AbortSignal.any([caller, controller.signal]) : controller.signal,
    cancel: () => clearTimeout(timer),
  };
}
