import { enforce, shape } from '../entry/checks.js';
import type { EventRecorder } from '../recording/pipeline/event-recorder.js';
import type { Facts } from '../recording/pipeline/recorder.js';
import { CallLog, reportUnrecorded, type CallDestination } from './call-log.js';
import { CALL_OPTION_CHECKS, type CallOptions } from './call-options.js';
import { recordAxios, type AxiosLike } from './recorded-axios.js';
import { FETCH_OPTION_CHECKS, recordedFetch, type FetchOptions } from './recorded-fetch.js';

/**
 * Records outbound HTTP calls. Their entries are stored in the background, and survive a rollback.
 *
 * In an entry, `hook` is `fetch`, `axios` or `recordCall`, and a failure has the severity `warning`. A
 * method that is tunnelled in `X-HTTP-Method` counts. `meta.statusCode` is 0 if there was no response.
 * `meta.durationMs` runs until the client answered, which for fetch is when the headers arrived.
 * `meta.error` is the redacted message and causes of what the client threw, or null. Up to 64 headers of 512
 * characters are kept in each of `meta.requestHeaders` and `meta.responseHeaders`, and bodies in
 * `meta.requestBody` and `meta.responseBody`.
 */
export class AuditHttpService {
  private readonly destination: CallDestination;

  /** @internal */
  constructor({ events }: { events: EventRecorder }) {
    const store = (facts: Facts): void => events.recordApart(null, facts);
    this.destination = {
      isSecret: events.recorder.isSecret,
      store,
      storeWhenKnown: (facts) => void events.store.track(facts.then(store).catch(reportUnrecorded)),
    };
  }

  /** A drop-in `fetch` that records each call. */
  fetch(options: FetchOptions = {}): typeof fetch {
    enforce(shape(FETCH_OPTION_CHECKS), options, 'fetch(options)');
    return recordedFetch(new CallLog(this.destination, options, 'fetch'), options.fetch);
  }

  /**
   * Records each call of an axios instance, or of the `HttpService` of @nestjs/axios. Attaching it
   * again replaces the options. Returns a function that stops the recording.
   */
  attach(axios: AxiosLike | { axiosRef: AxiosLike }, options: CallOptions = {}): () => void {
    enforce(shape(CALL_OPTION_CHECKS), options, 'attach(options)');
    return recordAxios(axios, new CallLog(this.destination, options, 'axios'));
  }
}
