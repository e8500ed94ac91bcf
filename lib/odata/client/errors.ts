/** The service answered with an error status. */
export class ODataRequestError extends Error {
  override readonly name = 'ODataRequestError';

  constructor(
    message: string,
    readonly status: number,
    /** The `error.code` of an OData error body. */
    readonly code: string | undefined,
    /** The response: parsed if it is JSON, else as text. */
    readonly body: unknown,
  ) {
    super(message);
  }
}

/**
 * Why a response was refused.
 *
 * - `cross_origin`: a next link or redirect to another scheme, host or port.
 * - `loop`: a link back to a page already read, or more than 10 redirects.
 * - `too_many_pages`: more than `maxPages` pages; 10,000 by default.
 * - `malformed`: not the JSON of an OData v4 service.
 */
export type ResponseErrorCode = 'malformed' | 'cross_origin' | 'loop' | 'too_many_pages';

/** The service reported no error, but its answer cannot be used, or points where the client will not go. */
export class ODataResponseError extends Error {
  override readonly name = 'ODataResponseError';

  constructor(
    readonly code: ResponseErrorCode,
    message: string,
  ) {
    super(message);
  }
}
