import { sha256 } from '../../entry/sha256.js';
import type { Reply } from '../api/reply.js';
import { SCRIPT, STYLE } from './page-assets.generated.js';

const ICON =
  '<svg xmlns="http://www.w3.org/2000/svg" viewBox="-16 -16 32 32"><g fill="none" stroke="#4d76cf" stroke-width="3.5" transform="rotate(-45)"><rect x="-16" y="-5" width="19" height="10" rx="5"/><rect x="-3" y="-5" width="19" height="10" rx="5"/></g></svg>';

const VERSION = sha256(SCRIPT + STYLE + ICON).slice(0, 12);

const ASSETS = new Map<string | null, Reply>([
  ['script', { type: 'text/javascript', body: SCRIPT }],
  ['style', { type: 'text/css', body: STYLE }],
  ['icon', { type: 'image/svg+xml', body: ICON }],
]);

/**
 * The page, or one of its assets. Their URLs differ from the page's in the query alone, so they are
 * right under any prefix, with or without a trailing slash, and however a proxy rewrites the path.
 */
export function pageReply(query: URLSearchParams, title = 'Audit trail'): Reply {
  const asset = ASSETS.get(query.get('asset'));
  if (!asset) return { type: 'text/html', body: html(title) };
  const lasting = { 'cache-control': 'private, max-age=31536000, immutable' };
  return query.get('v') === VERSION ? { ...asset, headers: lasting } : asset;
}

function html(title: string): string {
  const url = (asset: string): string => `?asset=${asset}&amp;v=${VERSION}`;
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="robots" content="noindex">
<title>${title.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`)}</title>
<link rel="icon" href="${url('icon')}">
<link rel="stylesheet" href="${url('style')}">
<script type="module" src="${url('script')}"></script>
</head>
<body><noscript>This page needs JavaScript.</noscript></body>
</html>
`;
}
