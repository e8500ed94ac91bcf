import { ODataResponseError } from './errors.js';
import {
  describe,
  getJson,
  isSameOrigin,
  malformed,
  resolveOnSameOrigin,
  type Connection,
  type Json,
} from './transport.js';

/** The names that OData v2 and v3, and services like them, give the link. Passing one over would shorten the list. */
const OTHER_LINKS = /^(?:(?:value)?@?(?:odata\.)?next_?link|__next)$/i;

/** Yields each page's records, up to `top` in all. A page is requested only when it is wanted. */
export async function* readPages(
  connection: Connection,
  start: URL,
  top: number,
  signal: AbortSignal | undefined,
): AsyncGenerator<unknown[], void> {
  const visited = new Set<string>();
  let remaining = top;
  let next = start;
  for (let pages = 0; pages < connection.maxPages; pages++) {
    const { body, url } = await getJson(connection, next, signal);
    if (visited.has(url.href)) throw loop(start);
    visited.add(next.href).add(url.href);
    if (!Array.isArray(body.value)) throw malformed(url, 'has no "value" array');

    // Some services treat $top as a page size and link onwards regardless.
    const records: unknown[] = body.value.slice(0, remaining);
    remaining -= records.length;
    yield records;

    const link = remaining > 0 ? nextLink(body, url) : undefined;
    if (!link) return;
    if (visited.has(link.href)) throw loop(start);
    next = link;
  }
  throw new ODataResponseError(
    'too_many_pages',
    `${describe(start)} has more than ${connection.maxPages} pages. Narrow the query, or raise maxPages.`,
  );
}

/** Reads control information, whose `odata.` prefix is optional from OData 4.01 on. */
export function annotation(body: Json, name: string): unknown {
  return body[`@odata.${name}`] ?? body[`@${name}`];
}

function nextLink(body: Json, url: URL): URL | undefined {
  const other = Object.keys(body).find((key) => OTHER_LINKS.test(key));
  const link = annotation(body, 'nextLink') ?? (other && body[other]) ?? '';
  if (typeof link !== 'string') throw malformed(url, 'has a next link that is not a string');
  if (link === '') return undefined;
  return resolveOnSameOrigin(link, link.startsWith('?') ? url : baseOf(body, url), 'next link');
}

/** A relative link is relative to the context URL. Behind a proxy that may name an inner host, and is ignored. */
function baseOf(body: Json, url: URL): URL {
  const context = annotation(body, 'context') ?? body['odata.metadata'];
  if (typeof context !== 'string' || !URL.canParse(context, url.href)) return url;
  const base = new URL(context, url);
  return isSameOrigin(base, url) ? base : url;
}

function loop(start: URL): ODataResponseError {
  return new ODataResponseError(
    'loop',
    `The next links of ${describe(start)} lead back to a page already read. Check the service's paging, or bound the query with top().`,
  );
}
