import { types } from 'node:util';
import { callback } from '../entry/checks.js';
import type { Exchange, Message } from './call-facts.js';
import { reportUnrecorded, stopwatch, type CallLog } from './call-log.js';
import { CALL_OPTION_CHECKS, type CallOptions } from './call-options.js';
import { copyBody } from './fetch-body.js';
import { headerPairs } from './headers.js';

/** How the calls of a `fetch` are recorded. */
export interface FetchOptions extends CallOptions {
  /** The function that makes the calls. Defaults to the global `fetch`. */
  fetch?: typeof fetch;
}

export const FETCH_OPTION_CHECKS = { ...CALL_OPTION_CHECKS, fetch: callback };

type Sent = Pick<Exchange, 'method' | 'url' | 'request'>;

function describeRequest([input, init]: Parameters<typeof fetch>, bodies = false): Sent | undefined {
  try {
    const request = typeof input === 'object' && 'url' in input ? input : undefined;
    return {
      method: init?.method ?? request?.method ?? 'GET',
      url: request?.url ?? (input as string | URL).toString(),
      request: {
        headers: headerPairs(init?.headers ?? request?.headers),
        body: init?.body ?? (bodies && request ? copyBody(request) : undefined),
      },
    };
  } catch (error) {
    // Such arguments make fetch itself throw, with its own error.
    return void reportUnrecorded(error);
  }
}

function signalOf([input, init]: Parameters<typeof fetch>): AbortSignal | null | undefined {
  return init?.signal === undefined ? (input as Partial<Request>).signal : init.signal;
}

function withBodies(exchange: Exchange): Exchange | Promise<Exchange> {
  const { request, response } = exchange;
  if (!types.isPromise(request.body) && !types.isPromise(response?.body)) return exchange;
  const read = async (message: Message): Promise<Message> => ({ ...message, body: await message.body });
  return Promise.all([read(request), response && read(response)]).then(([request, response]) => ({
    ...exchange,
    request,
    response,
  }));
}

/** Passes the arguments on untouched, and gives back the very response or error. */
export function recordedFetch(log: CallLog, send: typeof fetch = globalThis.fetch): typeof fetch {
  const { bodies } = log.options;
  return async (...args) => {
    const sent = log.isOn ? describeRequest(args, bodies) : undefined;
    if (!sent) return send(...args);
    const elapsed = stopwatch();
    try {
      const response = await send(...args);
      log.record(() =>
        withBodies({
          ...sent,
          statusCode: response.status,
          durationMs: elapsed(),
          response: {
            headers: headerPairs(response.headers),
            body: bodies ? copyBody(response, signalOf(args)) : undefined,
          },
        }),
      );
      return response;
    } catch (error) {
      log.record(() => withBodies({ ...sent, statusCode: 0, durationMs: elapsed(), failure: { error } }));
      throw error;
    }
  };
}
