import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const CONFIG = `
[req]
distinguished_name = name
[name]
[issuer]
basicConstraints = critical, CA:true
keyUsage = keyCertSign
[stamper]
extendedKeyUsage = critical, timeStamping
[tsa]
default_tsa = own
[own]
serial = serial
signer_cert = tsa.pem
signer_key = tsa.key
certs = middle.pem
signer_digest = sha384
default_policy = 1.2.3.4
digests = sha256
clock_precision_digits = 3
`;

const KEYS = { ec: 'ec -pkeyopt ec_paramgen_curve:P-256', rsa: 'rsa:2048' };

/** `openssl ts` as an authority on loopback, with a root and an intermediate of its own. Call it in a `describe`. */
export function useAuthority(keyType: keyof typeof KEYS = 'ec') {
  let cwd: string;
  const openssl = (line: string) => execFileSync('openssl', line.split(' '), { cwd, stdio: 'pipe' });
  const file = (name: string, content: string | Uint8Array) => writeFileSync(join(cwd, name), content);
  const server = createServer(async (request, response) => {
    file('query', Buffer.concat(await request.toArray()));
    authority.logins.push(request.headers.authorization);
    const reply = openssl('ts -reply -config openssl.cnf -queryfile query');
    if (authority.instead) authority.instead(response, reply);
    else response.writeHead(200, { 'content-type': 'application/timestamp-reply' }).end(reply);
  });
  const authority = {
    url: '',
    root: '',
    /** One for each request. */
    logins: [] as (string | undefined)[],
    /** Set to misbehave. */
    instead: undefined as ((response: ServerResponse, reply: Buffer) => unknown) | undefined,
    /** What `openssl ts -verify` says of a response for this text. It throws on a refusal. */
    verify(text: string | Uint8Array, response: Uint8Array) {
      file('data', text);
      file('response', response);
      return openssl('ts -verify -data data -in response -CAfile root.pem').toString().trim();
    },
  };

  beforeAll(async () => {
    cwd = mkdtempSync(join(tmpdir(), 'audit-tsa-'));
    file('openssl.cnf', CONFIG);
    file('serial', '01\n');
    const certify = (name: string, key: string, role: string, issuer?: string) =>
      openssl(
        `req -x509 -config openssl.cnf -newkey ${key} -nodes -keyout ${name}.key -out ${name}.pem -subj /CN=${name} -days 2 -extensions ${role}` +
          (issuer ? ` -CA ${issuer}.pem -CAkey ${issuer}.key` : ''),
      );
    certify('root', KEYS.ec, 'issuer');
    certify('middle', KEYS.ec, 'issuer', 'root');
    certify('tsa', KEYS[keyType], 'stamper', 'middle');
    authority.root = readFileSync(join(cwd, 'root.pem'), 'utf8');
    await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve));
    authority.url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/s3cret`;
  });
  afterEach(() => void (authority.instead = undefined));
  afterAll(() => {
    server.close().closeAllConnections();
    rmSync(cwd, { recursive: true, force: true });
  });
  return authority;
}
