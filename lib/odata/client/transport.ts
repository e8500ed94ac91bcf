import { excerpt } from '../syntax/wording.js';
import { ODataRequestError, ODataResponseError } from './errors.js';

export type Json = Record<string, unknown>;

/** The global `fetch`, or anything that can stand in for it. */
export type FetchLike = (url: string, init: RequestInit) => Promise<Response>;

export interface Connection {
  readonly root: URL;
  readonly fetch: FetchLike;
  readonly headers: Readonly<Record<string, string>>;
  readonly maxPages: number;
}

const REDIRECTS = new Set([301, 302, 303, 307, 308]);
const MAX_REDIRECTS = 10;
const MAX_DETAIL = 500;

/** Gets a JSON object, and the URL that it finally came from. */
export async function getJson(
  { fetch, headers }: Connection,
  start: URL,
  signal: AbortSignal | undefined,
): Promise<{ body: Json; url: URL }> {
  let url = start;
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    signal?.throwIfAborted();
    // Left to itself, fetch would carry headers such as an API key along a redirect to any origin.
    const response = await fetch(url.href, {
      method: 'GET',
      headers: { ...headers },
      redirect: 'manual',
      signal,
    });
    const text = await response.text();
    const location = REDIRECTS.has(response.status) ? response.headers.get('location') : null;
    if (location === null) return { body: readBody(response, text, url), url };
    url = resolveOnSameOrigin(location, url, 'redirect');
  }
  throw new ODataResponseError(
    'loop',
    `${describe(start)} redirects more than ${MAX_REDIRECTS} times. Check the service's URL and sign-in.`,
  );
}

export function resolveOnSameOrigin(link: string, base: URL, what: string): URL {
  if (!URL.canParse(link, base.href)) {
    throw malformed(base, `has the ${what} ${excerpt(link)}, which is not a URL`);
  }
  const url = new URL(link, base);
  if (!isSameOrigin(url, base)) {
    throw new ODataResponseError(
      'cross_origin',
      `A ${what} leads from ${base.origin} to ${url.protocol}//${url.host}. It was not followed, since your credentials would go with it. Use the service's own address, or correct the one that it advertises.`,
    );
  }
  if (url.username || url.password) throw malformed(base, `has a ${what} with a user name or password`);
  url.hash = '';
  return url;
}

/** Not `URL.origin`, which for a `blob:` URL is that of the URL inside it. */
export function isSameOrigin(a: URL, b: URL): boolean {
  return a.protocol === b.protocol && a.host === b.host;
}

export function malformed(url: URL, problem: string): ODataResponseError {
  return new ODataResponseError(
    'malformed',
    `The response of ${describe(url)} ${problem}. Check that this is an OData v4 service.`,
  );
}

/** Leaves the query out, as it may hold keys or personal data and messages end up in logs. */
export function describe(url: URL): string {
  return `GET ${url.origin}${url.pathname}`;
}

function readBody(response: Response, text: string, url: URL): Json {
  const body = parseOrKeep(text);
  if (!response.ok) throw requestError(response, body, url);
  if (!isObject(body)) throw malformed(url, 'is not a JSON object');
  return body;
}

function requestError({ status, statusText }: Response, body: unknown, url: URL): ODataRequestError {
  const outer = isObject(body) ? body : {};
  const { code, message } = isObject(outer.error) ? outer.error : outer;
  const detail = typeof message === 'string' ? message.slice(0, MAX_DETAIL) : statusText;
  return new ODataRequestError(
    `${describe(url)} failed with status ${status}${detail ? `: ${detail}` : '.'}`,
    status,
    typeof code === 'string' ? code : undefined,
    body,
  );
}

function parseOrKeep(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

function isObject(value: unknown): value is Json {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
