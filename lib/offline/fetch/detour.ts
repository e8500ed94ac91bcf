import type { OfflineRequest } from './fetch-options.js';

// Only a caller with `redirect: 'manual'` sees these, and it needs each step again to reach the data offline.
export const TEMPORARY_REDIRECTS = new Set([302, 303, 307]);

const SIGN_IN = /\b(log[-_]?[io]n|sign[-_]?[io]n|sso|saml2?|oauth2?|authorize)\b/i;

/** Data may be found under these words too, so they count only for a page. */
const GATE = /\b(auth[nz]?|openid|idp|cas|adfs|sessions?\/new|captive|hotspot)\b/i;

const typeOf = ({ headers }: Response): string =>
  (headers.get('content-type') ?? '').split(';')[0]!.trim().toLowerCase();
const isPage = (response: Response): boolean =>
  /^(text\/html|application\/xhtml\+xml)$/.test(typeOf(response));
const placeOf = (url: string): string => url.replace(/[?#].*/s, '');
const isSignIn = (url: string): boolean => SIGN_IN.test(placeOf(url).replace(/^\w+:\/\/[^/]*/, ''));
const isGate = (url: string): boolean => SIGN_IN.test(placeOf(url)) || GATE.test(placeOf(url));

/**
 * Whether a response stands in the way of the data, as a sign-in page or a captive portal does, and
 * so must not be saved. `findCopy` is called only where the answer depends on it.
 */
export async function isDetour(
  response: Response,
  { url, headers }: OfflineRequest,
  findCopy: () => Promise<Response | undefined>,
): Promise<boolean> {
  const { redirected } = response;
  if (redirected && isSignIn(response.url) && !isSignIn(url)) return true;
  if (redirected && isPage(response)) {
    const accepted = headers.get('accept') ?? '';
    const wantsData = /json|csv/i.test(accepted) && !/html/i.test(accepted);
    if (wantsData || (isGate(response.url) && !isGate(url))) return true;
  }
  const isTemporary = TEMPORARY_REDIRECTS.has(response.status);
  if (!isTemporary && !redirected && !(response.ok && isPage(response))) return false;
  const copy = await findCopy();
  if (!copy?.ok) return false;
  if (isTemporary) return true;
  const hasMoved = redirected && placeOf(response.url) !== placeOf(copy.url);
  // Of two pages that were both reached by a redirect, neither is known to be the data.
  if (isPage(response)) return !isPage(copy) || (hasMoved && !copy.redirected);
  return hasMoved && !isPage(copy) && typeOf(response) !== typeOf(copy);
}
