import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import type { RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { OfflineStore, offlineFetch } from 'nestjs-audit-chain/offline';

let answer: RequestListener;
let [url, store] = ['', undefined as unknown as OfflineStore];
const server = createServer((request, response) => answer(request, response));

beforeAll(async () => {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/orders`;
});
afterAll(() => server.close().closeAllConnections());
beforeEach(async () => void (store = await OfflineStore.open(mkdtempSync(join(tmpdir(), 'offline-')))));
afterEach(() => rmSync(store.dir, { recursive: true }));

async function copy(): Promise<string> {
  answer = (request) => request.socket.destroy();
  return (await offlineFetch(store)(url)).text();
}

const [JSON_TYPE, HTML] = ['application/json', 'text/html; charset=utf-8'];

it.each([
  ['/orders', JSON_TYPE, '/gate', HTML, 'first'],
  ['/orders', JSON_TYPE, '/orders', HTML, 'first'],
  ['/orders', JSON_TYPE, '/api/login', JSON_TYPE, 'first'],
  ['/orders', JSON_TYPE, '/notice', 'text/plain', 'first'],
  ['/orders', HTML, '/gate', HTML, 'first'],
  ['/orders', HTML, '/orders', HTML, 'second'],
  ['/orders', JSON_TYPE, '/v2/orders', JSON_TYPE, 'second'],
  ['/gate', HTML, '/v2/orders', JSON_TYPE, 'second'],
])('after %s as %s, then %s as %s, the copy is the %s', async (path1, type1, path2, type2, kept) => {
  for (const [path, type, body] of [
    [path1, type1, 'first'],
    [path2, type2, 'second'],
  ]) {
    answer = (request, response) =>
      request.url === path
        ? response.writeHead(200, { 'content-type': type }).end(body)
        : response.writeHead(302, { location: path }).end();
    expect(await (await offlineFetch(store)(url)).text()).toBe(body);
  }
  expect(await copy()).toBe(kept);
});

it.each([
  ['/realms/staff/protocol/openid-connect/auth', '*/*', false],
  ['/session/new', '*/*', false],
  ['/gate', 'application/json, */*', false],
  ['/authors', '*/*', true],
])(
  'with no copy yet, a page at %s for a request that accepts %s is saved: %s',
  async (path, accept, isSaved) => {
    answer = (request, response) =>
      request.url === path
        ? response.writeHead(200, { 'content-type': HTML }).end('page')
        : response.writeHead(302, { location: path }).end();
    const get = () => offlineFetch(store)(url, { headers: { accept } }).then((response) => response.text());
    expect(await get()).toBe('page');
    answer = (request) => request.socket.destroy();
    expect(await get().catch(() => 'none')).toBe(isSaved ? 'page' : 'none');
  },
);

it('a slow answer does not replace that to a later request', async () => {
  answer = () => undefined;
  const slow = offlineFetch(store)(url);
  const [, held] = await once(server, 'request');
  answer = (_, response) => response.end('newer');
  await offlineFetch(store)(url);
  held.end('older');
  expect(await (await slow).text()).toBe('older');
  expect(await copy()).toBe('newer');
});
