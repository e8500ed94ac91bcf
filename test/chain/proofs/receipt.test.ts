import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import fc from 'fast-check';
import type { ConsistencyProof, Receipt } from 'nestjs-audit-chain';
import { ProofError, verifyConsistency, verifyReceipt, verifyReport } from 'nestjs-audit-chain/verify';
import { useApp } from '../../support/app.js';
import { Customer, signerKey, verifierKey, write } from '../fixtures.js';
import { FUZZ, damageOf, proving, refusal, rootOf, textOf } from './support.js';

const t = useApp('sqlite', proving);
let receipt: Receipt;
let json: string;
let older: string;
let proof: ConsistencyProof;

beforeAll(async () => {
  await write(t, 2);
  const scope = { userId: 'Zoë', tenantId: 'acme', ipAddress: '192.0.2.1', batchId: 'b1', context: { a: 1 } };
  await t.audit.run(scope, () =>
    t.manager.save(Customer, { id: 1, email: 'zoë@example.com', plan: { seats: 2 } }),
  );
  older = await t.chain.treeCheckpoint();
  await write(t, 4);
  proof = await t.chain.proveConsistency(older);
  receipt = await t.chain.prove(3);
  json = JSON.stringify(receipt);
});

const verdict = (given: unknown) => refusal(() => verifyReceipt(given as Receipt, verifierKey));
const withProof = (change: (text: string) => string) => ({
  ...receipt,
  tlogProof: change(receipt.tlogProof),
});

test("nestjs-audit-chain/verify imports only Node's own modules", async () => {
  const { metafile } = await build({
    entryPoints: [fileURLToPath(new URL('../../../lib/verify/index.ts', import.meta.url))],
    bundle: true,
    packages: 'external',
    platform: 'node',
    metafile: true,
    write: false,
  });
  const imports = Object.values(metafile.outputs).flatMap((output) => output.imports.map(({ path }) => path));
  expect(imports).toContain('node:crypto');
  expect(imports.filter((path) => !path.startsWith('node:'))).toEqual([]);
});

test('the worked example of docs/reference/format.md is a valid receipt, with the root that RFC 6962 gives', () => {
  const page = readFileSync(new URL('../../../docs/reference/format.md', import.meta.url), 'utf8').replaceAll(
    '\r',
    '',
  );
  const example = page.slice(page.indexOf('### Its receipt'));
  const [leaf, tlogProof] = [...example.matchAll(/```text\n([^]*?)```/g)].map(([, block]) => block);
  const entry = JSON.parse(/^\{"id":"1".*/m.exec(page)![0]);
  const verified = verifyReceipt(
    { entry, leaf: leaf.trim(), tlogProof },
    /the key\s+`(.+?)`/.exec(example)![1],
  );
  expect(verified.entry.newValues).toEqual({ city: 'Zürich', plan: 'pro' });
  expect(verified.checkpoint.rootHash).toBe(
    rootOf([leaf.trim(), '["audit-chain/pruned"]']).toString('base64'),
  );
});

describe('a receipt', () => {
  test('is refused if any member of its entry is changed, but for the two that it does not prove', () => {
    const { proof: hashes, ...fields } = receipt.entry;
    const changed = (value: unknown) =>
      typeof value === 'number'
        ? value + 1
        : typeof value === 'boolean'
          ? !value
          : value && typeof value === 'object'
            ? { more: 1, ...value }
            : `${value}0`;
    const entries = [
      ...Object.entries({ ...fields, more: 1 }).map(([name, value]) => [
        name,
        { ...receipt.entry, [name]: changed(value) },
      ]),
      ...Object.entries({ ...hashes, erased: '{}' }).map(([name, value]) => [
        name,
        { ...receipt.entry, proof: { ...hashes, [name]: changed(value) } },
      ]),
    ];
    expect(entries.filter(([, entry]) => !verdict({ ...receipt, entry })).map(([name]) => name)).toEqual([
      'batchId',
      'context',
    ]);
    expect(verifyReceipt(receipt, verifierKey).entry).toMatchObject({ batchId: null, context: null });
    const otherEmail = {
      ...receipt.entry,
      newValues: { ...receipt.entry.newValues, email: 'eve@example.com' },
    };
    expect(verdict({ ...receipt, entry: otherEmail })).toBe('altered');
  });

  test.each<[string, () => unknown]>([
    ['JSON', () => json],
    [
      'indented JSON with CRLF and a byte order mark',
      () => Buffer.from(`\uFEFF${JSON.stringify(receipt, null, 2).replaceAll('\n', '\r\n')}`),
    ],
    ['UTF-16', () => Buffer.from(`\uFEFF${json}`, 'utf16le')],
    ['UTF-16BE with no mark', () => Buffer.from(json, 'utf16le').swap16()],
    ['a proof with CRLF', () => withProof((text) => `\uFEFF${text.replaceAll('\n', '\r\n')}`)],
    ['a proof with extra data', () => withProof((text) => text.replace('\n', '\nextra AAAA\n'))],
  ])('is the same as %s', (_, given) =>
    expect(verifyReceipt(given() as Receipt, verifierKey)).toEqual(verifyReceipt(receipt, verifierKey)),
  );

  test("may have a witness's signature too", () =>
    expect(verdict(withProof((text) => `${text}— witness.example ${'A'.repeat(96)}\n`))).toBeUndefined());

  test.each<[string, () => unknown, string, RegExp]>([
    ['nothing', () => undefined, 'malformed', /not a JSON object/],
    ['an empty file', () => Buffer.alloc(0), 'malformed', /it is empty/],
    ['cut JSON', () => json.slice(0, -9), 'malformed', /cut off/],
    ['a code page', () => Buffer.from(json.replace('—', '\x97'), 'latin1'), 'malformed', /Windows code page/],
    ['text that was decoded twice', () => Buffer.from(json).toString('latin1'), 'malformed', /em dash/],
    ['decomposed accents', () => json.replace('zoë', 'zoe\u0308'), 'altered', /re-encoded/],
    ['a repeated key', () => json.replace('"userId"', '"userId":"eve","userId"'), 'altered', /altered/],
    ['a remark', () => ({ ...receipt, approved: true }), 'malformed', /other members/],
    ['no leaf', () => ({ ...receipt, leaf: undefined }), 'malformed', /no text "leaf"/],
    [
      'an unsealed entry',
      () => ({ ...receipt, entry: { ...receipt.entry, sequence: null } }),
      'malformed',
      /sealed/,
    ],
    [
      'a proof without its checkpoint',
      () => withProof((text) => text.split('\n\n')[0]),
      'malformed',
      /cut off/,
    ],
    [
      'a cut hash',
      () => withProof((text) => text.replace('=\n', '\n')),
      'malformed',
      /hash 1 is not 32 bytes/,
    ],
    [
      'a missing hash',
      () => withProof((text) => text.replace(/.{43}=\n/, '')),
      'not_included',
      /does not lead/,
    ],
    [
      'another index',
      () => withProof((text) => text.replace('index 2', 'index 3')),
      'not_included',
      /does not lead/,
    ],
    [
      'another size',
      () => withProof((text) => text.replace('\n7\n', '\n8\n')),
      'bad_signature',
      /changed after/,
    ],
    ['a huge proof', () => withProof((text) => text.repeat(10_000)), 'malformed', /too large/],
    ['a huge file', () => Buffer.alloc(65_000_000), 'malformed', /too large/],
  ])('is refused with the cause: %s', (_, given, code, cause) => {
    expect(verdict(given())).toBe(code);
    expect(() => verifyReceipt(given() as Receipt, verifierKey)).toThrow(cause);
  });

  test('needs a public key', () => {
    expect(() => verifyReceipt(receipt, [])).toThrow('There is no key');
    expect(() => verifyReceipt(receipt, signerKey)).toThrow('A signer key was given as a verifier key');
  });
});

test('a consistency proof holds for its own two checkpoints only', async () => {
  const check = (note: string, given: unknown) =>
    refusal(() => verifyConsistency(note, given as string, verifierKey));
  expect([
    check(older.replaceAll('\n', '\r\n'), JSON.stringify(proof)),
    check(proof.checkpoint, proof),
    check(older, { ...proof, hashes: proof.hashes.toReversed() }),
    check(older, { ...proof, checkpoint: older }),
    check(older, { ...proof, hashes: ['x'] }),
    check(await t.chain.checkpoint(), proof),
  ]).toEqual([undefined, 'inconsistent', 'inconsistent', 'inconsistent', 'malformed', 'malformed']);
});

describe('damaged bytes give a ProofError, or prove just what they proved', () => {
  async function fuzz(original: string, verify: (bytes: Buffer) => unknown) {
    const expected = await verify(Buffer.from(original));
    const property = fc.asyncProperty(damageOf(Buffer.from(original)), async (bytes) => {
      const result = await Promise.resolve(bytes)
        .then(verify)
        .catch((error: unknown) => error);
      if (!(result instanceof ProofError)) expect(result).toEqual(expected);
    });
    await fc.assert(property, FUZZ);
  }

  test('of a receipt', () => fuzz(json, (bytes) => verifyReceipt(bytes, verifierKey)), FUZZ.limitMs);

  test(
    'of a tlog-proof',
    () =>
      fuzz(
        receipt.tlogProof,
        (bytes) =>
          verifyReceipt(
            withProof(() => bytes.toString()),
            verifierKey,
          ).entry,
      ),
    FUZZ.limitMs,
  );

  test(
    'of a consistency proof',
    () => fuzz(JSON.stringify(proof), (bytes) => verifyConsistency(older, bytes, verifierKey).rootHash),
    FUZZ.limitMs,
  );

  test(
    'of a report',
    async () =>
      fuzz(await textOf(t.query.report({ tenantId: 'acme' })), (bytes) => verifyReport(bytes, verifierKey)),
    FUZZ.limitMs,
  );
});
