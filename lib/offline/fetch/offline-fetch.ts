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
