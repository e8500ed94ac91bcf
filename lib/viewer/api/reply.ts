import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { Logger } from '@nestjs/common';
import { messageOf } from '../../entry/errors.js';

/** An answer, whichever framework sends it. */
export interface Reply {
  status?: number;
  type: string;
  headers?: OutgoingHttpHeaders;
  body: string | AsyncIterable<string | Uint8Array>;
}

interface FastifyReply {
  raw: ServerResponse;
  getHeaders(): OutgoingHttpHeaders;
  hijack(): void;
}

export type FrameworkResponse = ServerResponse | FastifyReply;

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
];

const HEADERS: OutgoingHttpHeaders = {
  'cache-control': 'no-store',
  'content-security-policy': POLICY.join('; '),
  'referrer-policy': 'no-referrer',
  'x-content-type-options': 'nosniff',
};

export function json(value: unknown, status = 200): Reply {
  return { status, type: 'application/json', body: JSON.stringify(value) };
}

/**
 * Writes on Node's own response, so that no interceptor or serializer can reshape the body. That
 * begins once the handler has returned: until then an interceptor may still set a header, and one
 * that limits a handler's time would cut a long export short.
 */
export function send(response: FrameworkResponse, reply: Reply): void {
  const raw = 'hijack' in response ? response.raw : response;
  if ('hijack' in response) response.hijack();
  if (!raw.headersSent) raw.statusCode = reply.status ?? 200;
  setImmediate(() => {
    write(raw, response.getHeaders(), reply).catch((error: unknown) => {
      // A broken connection tells the client that what it has is not the whole.
      raw.destroy();
      if ((error as { code?: string }).code === 'ERR_STREAM_PREMATURE_CLOSE') return;
      new Logger('AuditViewer').error(`A response was cut short: ${messageOf(error)}`);
    });
  });
}

async function write(raw: ServerResponse, earlier: OutgoingHttpHeaders, reply: Reply): Promise<void> {
  if (raw.headersSent) return;
  const { status = 200, type, headers, body } = reply;
  raw.writeHead(status, {
    ...earlier,
    ...HEADERS,
    'content-type': `${type}; charset=utf-8`,
    ...(typeof body === 'string' && { 'content-length': Buffer.byteLength(body) }),
    ...headers,
  });
  if (typeof body === 'string') raw.end(body);
  else await pipeline(body, raw);
}
