import { readFileSync, readdirSync } from 'node:fs';
import type { ServerResponse } from 'node:http';
import { join } from 'node:path';
import fc from 'fast-check';
import { AuditHealthIndicator } from 'nestjs-audit-chain';
import type { Receipt } from 'nestjs-audit-chain';
import { verifyReceipt, verifyReport } from 'nestjs-audit-chain/verify';
import { eventually, withApp } from '../../support/app.js';
import type { TestApp } from '../../support/app.js';
import { DATABASES } from '../../support/databases.js';
import { folder, verifierKey, write } from '../fixtures.js';
import { FUZZ, damageOf, describeWith, proving, receipts, refusal, textOf } from '../proofs/support.js';
import { useAuthority } from './authority.js';

const health = async (t: TestApp) => (await t.app.get(AuditHealthIndicator).isHealthy()).audit;
const noteIn = (tlogProof: string) => tlogProof.slice(tlogProof.indexOf('\n\n') + 2);
const stamped = (t: TestApp, id: number) =>
  eventually(async () => {
    const receipt = await t.chain.prove(id);
    expect(receipt.timestamp).toBeDefined();
    return receipt as Required<Receipt>;
  });

describeWith('openssl', ['version'])('timestamps', () => {
  const tsa = useAuthority();
  const other = useAuthority('rsa');
  const app = (more = {}) => proving({ timestampUrl: tsa.url, ...more });

  test.each(DATABASES)('a receipt on %s has the earliest one on its entry, which openssl accepts', (name) =>
    withApp(name, app(), async (t) => {
      const before = Date.now();
      for (const id of [2, 4]) await write(t, 2).then(() => stamped(t, id));
      for (const order of ['asc', 'desc'] as const) {
        const sizes = (await receipts(t, { order })).map(
          (one) => noteIn(one.timestamp!.tlogProof).split('\n')[1],
        );
        expect(order === 'asc' ? sizes : sizes.reverse()).toEqual(['2', '2', '4', '4']);
      }
      const receipt = await stamped(t, 1);
      const { tlogProof, token } = receipt.timestamp;
      expect(tsa.verify(noteIn(tlogProof), Buffer.from(token, 'base64'))).toBe('Verification: OK');
      const { timestamp, checkpoint } = verifyReceipt(receipt, verifierKey, { timestampRoots: tsa.root });
      expect([timestamp, checkpoint]).toMatchObject([{ authority: 'CN=tsa', trusted: true }, { size: 4 }]);
      expect(timestamp!.time.getTime()).toBeGreaterThanOrEqual(before);
      expect(timestamp!.time.getTime()).toBeLessThanOrEqual(Date.now());
      const report = await verifyReport(await textOf(t.query.report()), verifierKey, {
        timestampRoots: tsa.root,
      });
      expect(report).toMatchObject({ stamped: 4, timestamp: { trusted: true } });
    }),
  );

  test('one is trusted only under a given root, and only for its own entry', () =>
    withApp('sqlite', app({ timestampUrl: other.url.replace('//', '//user:p%40ss@') }), async (t) => {
      const first = await write(t, 1).then(() => stamped(t, 1));
      const second = await write(t, 1).then(() => stamped(t, 2));
      expect(other.logins.at(-1)).toBe(`Basic ${btoa('user:p@ss')}`);
      expect(verifyReceipt(first, verifierKey).timestamp!.trusted).toBe(false);
      expect(
        verifyReceipt(first, verifierKey, { timestampRoots: [tsa.root, other.root] }).timestamp!.trusted,
      ).toBe(true);
      expect(() => verifyReceipt(first, verifierKey, { timestampRoots: tsa.root })).toThrow(
        'does not lead to one of the given roots',
      );
      expect(() => verifyReceipt(first, verifierKey, { timestampRoots: 'root.pem' })).toThrow('in PEM');
      const backdated = [first.timestamp, { ...second.timestamp, token: first.timestamp.token }];
      expect(
        backdated.map((timestamp) => refusal(() => verifyReceipt({ ...second, timestamp }, verifierKey))),
      ).toEqual(['bad_timestamp', 'bad_timestamp']);
    }));

  test(
    'a damaged one is refused, or says just what it said',
    () =>
      withApp('sqlite', app(), async (t) => {
        const receipt = await write(t, 1).then(() => stamped(t, 1));
        const verify = (token: string) =>
          verifyReceipt({ ...receipt, timestamp: { ...receipt.timestamp, token } }, verifierKey, {
            timestampRoots: tsa.root,
          });
        const original = verify(receipt.timestamp.token);
        fc.assert(
          fc.property(damageOf(Buffer.from(receipt.timestamp.token, 'base64')), (bytes) => {
            const code = refusal(() => expect(verify(bytes.toString('base64'))).toEqual(original));
            expect([undefined, 'bad_timestamp']).toContain(code);
          }),
          FUZZ,
        );
      }),
    FUZZ.limitMs,
  );

  test("the store keeps them beside the chain's checkpoints, with no tree", async () => {
    const store = folder();
    const responses = () =>
      readdirSync(store)
        .filter((name) => name.endsWith('.tsr'))
        .sort();
    await withApp('sqlite', app({ store }), async (t) => {
      await write(t, 1);
      for (let round = 0; round < 4; round++) {
        const last = responses().at(-1);
        await t.chain.checkpoint();
        await eventually(() => expect(responses().at(-1)).not.toBe(last));
      }
      expect(await health(t)).toMatchObject({
        status: 'up',
        timestamps: { stampedAt: expect.any(String), error: null },
      });
    });
    expect(readdirSync(store)).toHaveLength(4);
    expect(
      responses().map((name) =>
        tsa.verify(readFileSync(join(store, name.slice(0, -4))), readFileSync(join(store, name))),
      ),
    ).toEqual(['Verification: OK', 'Verification: OK']);
  });

  test('an authority that hangs delays neither checkpoint nor receipt, and is asked again', () =>
    withApp('sqlite', app({ store: folder() }), async (t) => {
      const held: ServerResponse[] = [];
      tsa.instead = (response) => held.push(response);
      await write(t, 1);
      await t.chain.treeCheckpoint();
      expect(await t.chain.prove(1)).not.toHaveProperty('timestamp');
      await eventually(() => expect(held).toHaveLength(2));
      expect((await health(t)).timestamps).toEqual({ stampedAt: null, error: null });

      tsa.instead = undefined;
      for (const response of held) response.writeHead(503).end();
      await eventually(async () => expect((await health(t)).timestamps!.error).toContain('it answered 503'));
      expect(await health(t)).toMatchObject({ status: 'up' });
      expect(JSON.stringify([await health(t), t.logs])).not.toContain('s3cret');
      await eventually(async () => {
        await t.chain.checkpoint();
        expect(await t.chain.prove(1)).toHaveProperty('timestamp');
      });
    }));

  test.each<[string, (reply: Buffer) => Buffer | string, string]>([
    ['a web page', () => '<html>Sign in</html>', 'not an RFC 3161 response'],
    ['a refusal', () => Buffer.from('30053003020102', 'hex'), 'refused it, with status 2'],
    ['a flood', () => Buffer.alloc(1_000_000), 'too large'],
    [
      'a bad signature',
      (reply) => Buffer.concat([reply.subarray(0, -1), Buffer.of(reply.at(-1)! ^ 1)]),
      'signature does not match',
    ],
  ])('%s is not kept, and shows in health', (_, answer, cause) =>
    withApp('sqlite', app(), async (t) => {
      tsa.instead = (response, reply) => response.end(answer(reply));
      await write(t, 1);
      await t.chain.treeCheckpoint();
      await eventually(async () => expect((await health(t)).timestamps!.error).toContain(cause));
      expect(await t.chain.prove(1)).not.toHaveProperty('timestamp');
    }),
  );
});
