import { existsSync, readFileSync } from 'node:fs';
import { generateCheckpointKeys } from 'nestjs-audit-chain';
import { K1, Visit, setup, signerKey, verifierKey, write } from '../chain/fixtures.js';
import { Intruder } from '../chain/intruder.js';
import { describeWith } from '../chain/proofs/support.js';
import { useAuthority } from '../chain/timestamps/authority.js';
import { useApp } from '../support/app.js';
import { refusal, useCli } from './cli.js';

const cli = useCli();
/** An auditor has neither Nest nor TypeORM nor a driver, and no secret. */
const auditor = useCli(['commander', 'cli-progress']);
const t = useApp('sqlite', () => setup({ keys: [K1] }));

const env = () => ({
  AUDIT_DATABASE_URL: t.db.url,
  AUDIT_CHAIN_KEYS: JSON.stringify([K1]),
  AUDIT_SIGNER_KEY: signerKey,
});
const read = (name: string) => readFileSync(cli.path(name), 'utf8');
const check = (content: string | Buffer, ...more: string[]) =>
  auditor.run(['verify', '--file', auditor.write('given', content), '--verifier-key', verifierKey, ...more]);
const said = (code: number, text: RegExp) => ({ code, stdout: expect.stringMatching(text) });

test('prove names the migration, and then writes receipts that an auditor checks', async () => {
  await t.audit.run({ tenantId: 'acme' }, () => write(t, 2).then(() => write(t, 1, Visit)));
  await write(t, 1);
  expect(await cli.run(['prove', '--entry', '1'], env())).toEqual(refusal(/audit-chain migrate --proofs/));
  expect(await cli.json(['migrate', '--proofs'], env())).toEqual({ code: 0, created: true });
  expect(await cli.run(['prove', '--tenant', 'acme', '-o', 'acme.jsonl'], env())).toEqual({
    code: 0,
    stdout: 'Wrote 2 receipts to "acme.jsonl".\n',
    stderr: expect.stringContaining('Left out: 1 entry in light mode'),
  });
  expect(await check(read('acme.jsonl'))).toMatchObject(
    said(0, /valid: 2 entries proved[^]*Tree: +3 entries/),
  );
  const publicOnly = { AUDIT_DATABASE_URL: t.db.url, AUDIT_VERIFIER_KEYS: verifierKey };
  expect((await cli.run(['prove', '--entry', '1', '--entry', '2'], publicOnly)).stdout).toBe(
    read('acme.jsonl'),
  );
});

test('verify takes receipts as Windows and jq leave them, and names what is wrong with others', async () => {
  const text = read('acme.jsonl');
  const all = text
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  for (const saved of [
    Buffer.from(`\uFEFF${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
    all.map((one) => JSON.stringify(one, null, 2)).join('\n'),
    JSON.stringify(all),
  ]) {
    expect(await check(saved)).toMatchObject(said(0, /2 entries proved/));
  }
  expect(await check(text.replace('"acme"', '"globex"'))).toMatchObject(
    said(1, /1 finding[^]*Line 1: The entry does not match its leaf/),
  );
  expect(await check(text.slice(0, -20))).toMatchObject(said(1, /Line 2: .* cut off/));
  const verify = (...more: string[]) =>
    auditor.run(['verify', '--file', auditor.write('given', text), ...more]);
  expect(await verify()).toEqual(refusal(/--verifier-key/));
  expect(await verify('--verifier-key', generateCheckpointKeys('other').verifierKey)).toEqual(
    refusal(/If you trust that signer/),
  );
});

test('prove --since shows that the trail has only grown', async () => {
  const older = (await cli.run(['checkpoint', '--tree'], env())).stdout;
  await write(t, 2);
  const proof = (await cli.run(['prove', '--since', cli.write('older', older)], env())).stdout;
  const from = ['--checkpoint', auditor.write('older', older)];
  expect(await check(proof, ...from)).toMatchObject(said(0, /only grown[^]*Tree: +5 entries/));
  const cut = JSON.stringify({ ...JSON.parse(proof), hashes: [] });
  expect(await check(cut, ...from)).toMatchObject(said(1, /checkpoint_mismatch/));
  expect(await check(proof)).toEqual(refusal(/Give the older tree checkpoint/));
});

describeWith('openssl', ['version'])('with an authority', () => {
  const tsa = useAuthority();

  test('prove waits for the timestamp, and verify holds it against a root', async () => {
    const { stdout } = await cli.run(['prove', '--entry', '1', '--timestamp-url', tsa.url], env());
    expect(await check(stdout)).toMatchObject(said(0, /Timestamp: .* not checked; give --timestamp-ca/));
    expect(await check(stdout, '--timestamp-ca', auditor.write('root.pem', tsa.root))).toMatchObject(
      said(0, /says CN=tsa/),
    );
  });
});

test('report writes a file that verify checks, with the text that it shows', async () => {
  const made = await cli.json(
    ['report', '--tenant', 'acme', '--title', 'For Acme', '-o', 'acme.html'],
    env(),
  );
  expect(made).toMatchObject({ code: 0, file: 'acme.html', verdict: 'valid', checked: 2 });
  expect(await check(read('acme.html'))).toMatchObject(said(0, /genuine[^]*Unproven: +1 entry/));
  expect(await check(read('acme.html').replace('<bdi>acme', '<bdi>acne'))).toMatchObject(
    said(1, /FAILED[^]*shows something else/),
  );
});

test('an altered entry gets no receipt, and a report that says so', async () => {
  await new Intruder(t.dataSource).set(2, { userId: 'someone else' });
  expect(await cli.run(['prove', '-o', 'all.jsonl'], env())).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('Entry 2 gets no receipt'),
  });
  expect(existsSync(cli.path('all.jsonl'))).toBe(false);
  const { code, stdout } = await cli.run(['report'], env());
  expect(code).toBe(1);
  expect(await check(stdout)).toMatchObject(
    said(1, /genuine, but the trail was not found sound[^]*1 entry as altered/),
  );
});
