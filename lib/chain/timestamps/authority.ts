import { randomBytes } from 'node:crypto';
import { unescape } from 'node:querystring';
import { outsideScope } from '../../context/scope.js';
import { messageOf } from '../../entry/errors.js';
import { waitAtMost } from '../../entry/time-limit.js';
import { TimestampError } from './der.js';
import { openTimestamp, timestampRequest } from './token.js';

/** How the timestamp authority has served this process. */
export interface TimestampStatus {
  /** The time in the newest timestamp; null before the first. */
  stampedAt: string | null;
  /** Why the last request gave none; null if it did. */
  error: string | null;
}

export const TIMESTAMP_TIMEOUT_MS = 10_000;
/** A response with a whole path of certificates has about 6,000. */
const MOST_BYTES = 100_000;

/** Asks an RFC 3161 authority for timestamps, in the background. */
export class TimestampAuthority {
  readonly status: TimestampStatus = { stampedAt: null, error: null };
  private readonly pending = new Map<string, { done: Promise<void>; request: AbortController }>();

  constructor(
    private readonly url: string | URL,
    private readonly warn?: (message: string) => void,
  ) {}

  /** Returns at once. `keep` gets the response, in DER, once that has been checked. */
  stamp(note: string, keep: (response: Buffer) => Promise<unknown>): void {
    if (this.pending.has(note)) return;
    const request = new AbortController();
    const done = outsideScope(() => this.obtain(note, keep, request));
    this.pending.set(note, { request, done: done.finally(() => this.pending.delete(note)) });
  }

  /** Gives the requests that are under way this long to end. */
  async settle(limitMs: number): Promise<void> {
    if (this.pending.size)
      await waitAtMost(limitMs, Promise.all([...this.pending.values()].map(({ done }) => done)));
  }

  cancel(): void {
    for (const { request } of this.pending.values())
      request.abort(new TimestampError('it did not answer before shutdown'));
  }

  private async obtain(
    note: string,
    keep: (response: Buffer) => Promise<unknown>,
    request: AbortController,
  ): Promise<void> {
    const { status } = this;
    const overdue = new TimestampError(`it did not answer within ${TIMESTAMP_TIMEOUT_MS} ms`);
    const timer = setTimeout(() => request.abort(overdue), TIMESTAMP_TIMEOUT_MS).unref();
    try {
      // The first byte keeps the number positive, and its encoding the shortest.
      const nonce = Buffer.concat([Buffer.of(1), randomBytes(8)]);
      const response = await this.post(timestampRequest(note, nonce), request.signal);
      const { time } = openTimestamp(response, note, { nonce });
      await keep(response);
      [status.stampedAt, status.error] = [time.toISOString(), null];
    } catch (error) {
      // Only the host is named: the rest of a URL may be a secret.
      const cause = messageOf((error instanceof TypeError && error.cause) || error).replace(/\.$/, '');
      const message = `A checkpoint has no timestamp from ${new URL(this.url).host}: ${cause}. The next checkpoint asks again.`;
      if (message !== status.error) this.warn?.(message);
      status.error = message;
    } finally {
      clearTimeout(timer);
    }
  }

  private async post(body: Buffer, signal: AbortSignal): Promise<Buffer> {
    const url = new URL(this.url);
    const headers: Record<string, string> = { 'content-type': 'application/timestamp-query' };
    if (url.username || url.password) {
      headers.authorization = `Basic ${Buffer.from(unescape(`${url.username}:${url.password}`)).toString('base64')}`;
      url.username = url.password = '';
    }
    const response = await fetch(url, { method: 'POST', headers, body, signal, redirect: 'manual' });
    if (!response.ok) {
      await response.body?.cancel();
      throw new TimestampError(`it answered ${response.status}`);
    }
    const chunks: Uint8Array[] = [];
    let size = 0;
    for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
      if ((size += chunk.length) > MOST_BYTES)
        throw new TimestampError('its answer is too large for a timestamp');
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  }
}
