import { once } from 'node:events';
import { createServer } from 'node:net';
import type { AddressInfo } from 'node:net';
import { DataSource } from 'typeorm';
import { secure } from '../../lib/cli/database/tls.js';
import { optionsFromUrl } from '../../lib/cli/database/url.js';

/** The greeting of a MySQL server that offers no TLS. */
const GREETING = Buffer.concat([
  Buffer.from('\x0a8.0.0\0\x01\0\0\0abcdefgh\0\xff\xf7\x2d\x02\0\x08\0\x15', 'latin1'),
  Buffer.alloc(10),
  Buffer.from('ijklmnopqrst\0mysql_native_password\0'),
]);

/** Whether the login reaches a server without TLS. */
async function logsInClear(
  scheme: string,
  query: string,
  make = (url: string) => new DataSource(optionsFromUrl(url)),
): Promise<boolean> {
  let received = '';
  const server = createServer((socket) => {
    socket.on('error', () => undefined);
    socket.on('data', (data) => {
      received += data.toString('latin1');
      if (data.length === 8) socket.write('N');
      else socket.destroy();
    });
    if (scheme === 'mysql') socket.write(Buffer.concat([Buffer.of(GREETING.length, 0, 0, 0), GREETING]));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = `${scheme}://theauditor:pw@127.0.0.1:${(server.address() as AddressInfo).port}/shop?${query}`;
  await expect(make(url).initialize()).rejects.toThrow();
  server.close();
  return received.includes('theauditor');
}

describe.each(['mysql', 'postgres'])('a %s URL', (scheme) => {
  it.each([
    'ssl=true',
    'ssl={}',
    'ssl=require',
    'ssl-mode=REQUIRED',
    'ssl_mode=VERIFY_CA',
    'sslMode=VERIFY_IDENTITY',
    'sslmode=verify-full',
    'sslaccept=strict',
    'useSSL=true&verifyServerCertificate=false',
    'requireSSL=true',
    'tls=skip-verify',
    'requiressl=1',
    'channel_binding=require',
    'tls-version=TLSv1.3',
    'ssl=0&ssl-mode=required',
    'ssl[rejectUnauthorized]=false',
    'ssl.rejectUnauthorized=true',
    'rejectUnauthorized=true',
  ])('with %s sends no login in clear', async (query) =>
    expect(await logsInClear(scheme, query)).toBe(false),
  );

  it.each([
    ['itself', (url: string) => ({ url })],
    ['its primary', (url: string) => ({ replication: { master: { url }, slaves: [] } })],
  ])('gets TLS where a data source has it for %s', async (_, optionsOf) => {
    const login = (query: string) =>
      logsInClear(scheme, query, (url) => secure(new DataSource({ type: scheme, ...optionsOf(url) } as any)));
    expect([await login('ssl-mode=REQUIRED'), await login('')]).toEqual([false, true]);
  });

  it.each(['', 'sslmode=disable', 'useSSL=false', 'ssl-mode=PREFERRED'])(
    'with %j demands nothing',
    async (query) => expect(await logsInClear(scheme, query)).toBe(true),
  );

  it.each([
    ['ssl-mode=REQUIRED', false],
    ['useSSL=true&verifyServerCertificate=false', false],
    ['ssl-mode=VERIFY_CA', true],
    ['tls=true', true],
    ['sslmode=require&sslaccept=strict', true],
  ])('with %s checks the certificate: %s', (query, rejectUnauthorized) => {
    expect(optionsFromUrl(`${scheme}://h/shop?a=1&${query}`)).toMatchObject({
      url: `${scheme}://h/shop?a=1`,
      ssl: { rejectUnauthorized },
    });
  });

  it.each([
    ['shop;ssl=true', 'would be ignored'],
    ['shop?a=1?sslmode=require', 'would be ignored'],
    ['shop?ssl-ca=missing.pem', 'cannot be read'],
  ])('that ends in %s is refused', (end, cause) => {
    expect(() => optionsFromUrl(`${scheme}://h/${end}`)).toThrow(cause);
  });
});
