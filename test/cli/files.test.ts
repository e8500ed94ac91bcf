import { once } from 'node:events';
import { readFileSync, statSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { generateCheckpointKeys, openCheckpoint } from 'nestjs-audit-chain';
import { KEY, exportOf, fill, shop } from '../chain/export/export-support.js';
import { withApp } from '../support/app.js';
import { KEYS, refusal, useCli } from './cli.js';

// Neither TypeORM, Nest nor a driver is installed for anything in this file.
const cli = useCli(['commander', 'cli-progress']);
const read = (name: string) => readFileSync(cli.path(name), 'utf8');

describe('audit-chain keygen', () => {
  it('writes a pair that signs and verifies, the secret for its owner only, and never over another', async () => {
    const { stdout, code } = await cli.run(['keygen', 'example.com/audit', '-o', 'signer.key']);
    const [signerKey, verifierKey] = [read('signer.key'), read('signer.key.pub')];
    expect(code).toBe(0);
    expect(stdout).not.toContain('PRIVATE');
    if (process.platform !== 'win32') expect(statSync(cli.path('signer.key')).mode & 0o777).toBe(0o600);
    const note = await withApp('sqlite', shop({ chain: { checkpoints: { signerKey } } }), (t) =>
      t.chain.checkpoint(),
    );
    expect(openCheckpoint(note, [verifierKey]).sequence).toBe(0);

    expect(await cli.run(['keygen', '-o', 'signer.key'])).toEqual(refusal(/never overwritten/));
    expect(read('signer.key')).toBe(signerKey);
  });

  it('prints keys as lines for an environment file, or as JSON', async () => {
    expect((await cli.run(['keygen'])).stdout).toMatch(
      /^AUDIT_SIGNER_KEY=PRIVATE\+KEY\+\S+\nAUDIT_VERIFIER_KEYS=\S+\n$/,
    );
    expect(await cli.json(['keygen', '--hmac', 'k7'])).toEqual({
      code: 0,
      id: 'k7',
      secret: expect.stringMatching(/^[\w-]{43}$/),
    });
  });
});

describe('audit-chain verify --file', () => {
  const { signerKey, verifierKey } = generateCheckpointKeys('example.com/audit');
  const pair = `${KEY.id}:${KEY.secret}`;
  const verify = ['verify', '--file', 'trail.jsonl'];
  let [file, note] = ['', ''];
  beforeAll(() =>
    withApp('sqlite', shop({ chain: { keys: [KEY], checkpoints: { signerKey } } }), async (t) => {
      await fill(t);
      cli.write('note', (note = await t.chain.checkpoint()));
      cli.write('trail.jsonl', (file = await exportOf(t.db)));
      cli.write('altered.jsonl', file.replace('"userId":"ada"', '"userId":"eve"'));
    }),
  );

  it('exits 0 for a valid file, 1 for findings and 2 for a missing key', async () => {
    expect(await cli.json(verify, KEYS)).toMatchObject({
      code: 0,
      valid: true,
      scope: 'chain',
      checked: 5,
      light: 2,
    });
    expect(await cli.run(['verify', '-f', 'altered.jsonl'], KEYS)).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/FAILED.*\n {2}entry_altered at sequence 1: Entry 1 /),
    });
    expect(await cli.run(verify)).toMatchObject({
      code: 2,
      stdout: expect.stringMatching(/Could not check[^]*"k1".*AUDIT_CHAIN_KEYS/),
    });
  });

  it('reads standard input', async () => {
    const { child, ended } = cli.start(['verify', '--file', '-'], KEYS);
    child.stdin!.end(file);
    expect(await ended).toMatchObject({ code: 0, stdout: expect.stringContaining('5 entries checked') });
  });

  it('keeps its exit code when nobody reads the result', async () => {
    const { child, ended } = cli.start(['verify', '--file', 'altered.jsonl'], KEYS);
    child.stdout!.destroy();
    expect(await ended).toMatchObject({ code: 1, stderr: '' });
  });

  it('says that a selection had only its own hashes checked', async () => {
    const selection = cli.write('some.jsonl', file.split('\n').slice(2, 4).join('\n'));
    expect((await cli.run(['verify', '-f', selection], KEYS)).stdout).toMatch(
      /^These entries are valid: 2[^]*own hashes/,
    );
  });

  it.each<[string, (text: string) => string | Buffer]>([
    ['UTF-8 with a mark, CRLF and blank lines', (text) => `\ufeff${text.replaceAll('\n', '\r\n')}\r\n\r\n`],
    ['UTF-16', (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le')],
  ])('reads keys, checkpoint and export in %s', async (_, save) => {
    const files = {
      '--file': file,
      '--keys-file': `# Current\n${pair}\n`,
      '--checkpoint': note,
      '--verifier-key': `${verifierKey}\n`,
    };
    const args = Object.entries(files).flatMap(([flag, text]) => [
      flag,
      cli.write(`saved${flag}`, save(text)),
    ]);
    expect(await cli.json(['verify', ...args])).toMatchObject({
      code: 0,
      checked: 5,
      checkpoint: { sequence: 5 },
    });
  });

  it('takes a binary secret, a file named by a variable, and several verifier keys', async () => {
    const secret = Buffer.from(KEY.secret).toString('base64');
    const env = {
      AUDIT_CHAIN_KEYS_FILE: cli.write(
        'keys.json',
        JSON.stringify([{ id: 'k1', secret, encoding: 'base64' }]),
      ),
      AUDIT_VERIFIER_KEYS: `${generateCheckpointKeys('a,b').verifierKey}, ${verifierKey}`,
    };
    expect(await cli.json([...verify, '--checkpoint', 'note'], env)).toMatchObject({ code: 0, checked: 5 });
  });

  it('reports a checkpoint that was changed after signing as a finding', async () => {
    const forged = ['--checkpoint', cli.write('forged', note.replace('length 5', 'length 4'))];
    const result = await cli.json([...verify, ...forged, '--verifier-key', verifierKey], KEYS);
    expect(result).toMatchObject({ code: 1, errors: [{ reason: 'checkpoint_invalid' }] });
  });

  it.each<[string, () => string[], Record<string, string>, RegExp]>([
    [
      'an absent file',
      () => ['verify', '-f', 'absent'],
      {},
      /"absent" cannot be read: there is no such file/,
    ],
    ['a directory', () => ['verify', '-f', 'bin'], {}, /it is a directory/],
    ['an empty file', () => ['verify', '-f', cli.write('empty', '')], {}, /is empty/],
    ['a checkpoint with no key', () => [...verify, '--checkpoint', 'note'], {}, /--verifier-key/],
    [
      'a checkpoint of an unknown signer',
      () => [
        ...verify,
        '--checkpoint',
        'note',
        '--verifier-key',
        generateCheckpointKeys('other').verifierKey,
      ],
      {},
      /as its signer/,
    ],
    [
      'a signer key for a verifier key',
      () => [...verify, '--verifier-key', signerKey],
      {},
      /signer key was given/,
    ],
    [
      'a signer key for a checkpoint file',
      () => [...verify, '--checkpoint', signerKey],
      {},
      /cannot be read/,
    ],
    [
      'a secret with no id',
      () => verify,
      { AUDIT_CHAIN_KEYS: KEY.secret },
      /key 1 is not of the form id:secret/,
    ],
    ['a secret with a comma', () => verify, { AUDIT_CHAIN_KEYS: pair }, /write JSON/],
    [
      'broken JSON keys',
      () => verify,
      { AUDIT_CHAIN_KEYS: KEYS.AUDIT_CHAIN_KEYS.slice(0, -1) },
      /not valid JSON/,
    ],
    [
      'a secret in place of its file',
      () => [...verify, '--keys-file', pair],
      {},
      /named by --keys-file cannot be read/,
    ],
    ['a file and a database', () => [...verify, '--url', 'app.db'], {}, /no database/],
    ['--notify with no webhook', () => [...verify, '--notify'], {}, /AUDIT_ALERT_WEBHOOK/],
  ])('refuses %s, and quotes no secret', async (_, args, env, cause) => {
    const run = await cli.run(args(), env);
    expect(run).toEqual(refusal(cause));
    expect(run.stderr).not.toContain('first secret');
    expect(run.stderr).not.toContain(signerKey.slice(-30));
  });

  it('posts a failure to the webhook, and nothing for a valid chain', async () => {
    const posts: unknown[] = [];
    const server = createServer(async (request, response) => {
      posts.push(await json(request));
      response.writeHead(request.url === '/hook' ? 204 : 403).end();
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const base = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
    const env = { ...KEYS, AUDIT_ALERT_WEBHOOK: `${base}/hook` };
    try {
      expect(await cli.run([...verify, '--notify'], env)).toMatchObject({ code: 0 });
      expect(await cli.run(['verify', '-f', 'altered.jsonl', '--notify'], env)).toMatchObject({
        code: 1,
        stderr: '',
      });
      expect(posts).toMatchObject([{ valid: false, errors: [{ reason: 'entry_altered', sequence: 1 }] }]);

      const lost = await cli.run(['verify', '-f', 'altered.jsonl', '--notify', `${base}/token`], env);
      expect(lost).toMatchObject({ code: 1, stderr: expect.stringMatching(/alert was not sent.*403/) });
    } finally {
      server.close();
    }
  });
});

describe('wrong usage', () => {
  it.each([
    [['verfy'], /Did you mean verify/],
    [[], /Usage: audit-chain/],
    [['prune', '--days', '-1'], /whole number/],
    [['prune', '--days', '30', '--type', ''], /must not be empty/],
    [['prune', '--before', '2025-02-30'], /real date/],
    [['erase', '--user', '7'], /--reason/],
    [['verify', '--id', '7'], /--id needs --type/],
    [['verify', '--type', 'Order', '--checkpoint', 'note'], /cannot be used with/],
  ])('%j exits 2', async (args, cause) => {
    expect(await cli.run(args)).toEqual(refusal(cause));
  });
});

it('has a line in docs/reference/cli.md for every command, flag and variable in its help', async () => {
  const page = readFileSync(new URL('../../docs/reference/cli.md', import.meta.url), 'utf8');
  const { stdout, code } = await cli.run(['--help']);
  const commands = [...stdout.split('Commands:')[1].matchAll(/^ {2}(\w+)/gm)].map(([, name]) => name);
  expect({ code, commands }).toEqual({
    code: 0,
    commands: [
      'verify',
      'checkpoint',
      'prove',
      'report',
      'keygen',
      'prune',
      'erase',
      'export',
      'log',
      'migrate',
      'drift',
      'baseline',
      'hold',
      'holds',
      'release',
      'doctor',
      'triggers',
      'help',
    ],
  });
  const helps = await Promise.all(commands.slice(0, -1).map((name) => cli.run([name, '--help'])));
  const names = helps.flatMap((help) => help.stdout.match(/--[a-z-]+|AUDIT_\w+/g)!);
  expect(names.filter((name) => !page.includes(name))).toEqual([]);
});
