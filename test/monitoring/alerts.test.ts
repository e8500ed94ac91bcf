import type { ServerResponse } from 'node:http';
import { sendAlert } from 'nestjs-audit-chain';
import type { AlertOptions, VerifyResult } from 'nestjs-audit-chain';
import { eventually, startApp, withApp } from '../support/app.js';
import type { TestApp } from '../support/app.js';
import { DATABASES } from '../support/databases.js';
import type { DatabaseName } from '../support/databases.js';
import { found, setup, verifierKey, webhook, write } from '../chain/fixtures.js';

const failed: VerifyResult = {
  valid: false,
  checked: 30,
  errors: Array.from({ length: 30 }, (_, at) => ({
    reason: 'entry_altered',
    sequence: at + 1,
    entryId: `${at + 1}`,
    message: 'altered',
  })),
  moreErrors: 0,
  waiting: 0,
  pruned: 0,
  erased: 0,
  keyedFrom: null,
  head: null,
};
const quick = { retryDelayMs: 1 };

describe('sendAlert', () => {
  test('posts a sentence and the first findings, with the given headers', async () => {
    const { url, posts } = await webhook();
    await sendAlert({ webhook: new URL(url), headers: { 'X-Token': 'abc' } }, failed);
    expect(posts).toMatchObject([
      {
        headers: { 'content-type': 'application/json', 'x-token': 'abc' },
        body: {
          event: 'audit_chain_invalid',
          valid: false,
          errors: failed.errors.slice(0, 20),
          moreErrors: 10,
        },
      },
    ]);
    expect(posts[0].body.text).toMatch(
      /^The audit chain failed verification: entry_altered at sequence 1 \(entry 1\), .* and 27 more\.$/,
    );
  });

  test('sends nothing for a valid result', async () => {
    const { url, posts } = await webhook();
    await sendAlert({ webhook: url }, { ...failed, valid: true, errors: [] });
    expect(posts).toEqual([]);
  });

  test('tries again after 5xx, 429 and a reset, under one idempotency key', async () => {
    const { url, posts } = await webhook(503, 429, (response) => response.destroy());
    await sendAlert({ webhook: url, ...quick }, failed);
    expect(posts).toHaveLength(4);
    expect(new Set(posts.map(({ headers }) => headers['idempotency-key'])).size).toBe(1);
  });

  test('gives up on a webhook that never answers, naming its host and no secret', async () => {
    const silence = () => undefined;
    const { url } = await webhook(silence, silence);
    const error = await sendAlert({ webhook: url, timeoutMs: 50, retries: 1, ...quick }, failed).catch(
      (thrown) => thrown,
    );
    expect(error.message).toBe(
      `The alert did not reach the webhook at ${new URL(url).host} in 2 tries: no answer within 50 ms.`,
    );
  });

  test.each([
    [404, 'it answered 404'],
    [
      (response: ServerResponse) => response.writeHead(307, { location: '/elsewhere' }).end(),
      'redirects are not followed',
    ],
  ])('does not try again after a refusal or a redirect: %#', async (answer, message) => {
    const { url, posts } = await webhook(answer);
    await expect(sendAlert({ webhook: url, ...quick }, failed)).rejects.toThrow(message);
    expect(posts).toHaveLength(1);
  });

  test('sends credentials in the URL as basic authorization', async () => {
    const { url, posts } = await webhook();
    await sendAlert({ webhook: url.replace('//', '//ops:p%40ss@') }, failed);
    expect(posts[0].headers.authorization).toBe(`Basic ${btoa('ops:p@ss')}`);
  });

  test.each([
    [() => Promise.reject(new Error('pager is down')), 'The alert callback failed: pager is down'],
    [() => new Promise(() => undefined), 'did not answer within 300 ms'],
  ])('reaches the webhook although the callback fails: %#', async (callback, message) => {
    const { url, posts } = await webhook();
    await expect(sendAlert({ callback, webhook: url, timeoutMs: 300 }, failed)).rejects.toThrow(message);
    expect(posts).not.toEqual([]);
  });
});

/** `rounds()` resolves once several more scheduled verifications have run. Each asks the store once. */
function watched(
  name: DatabaseName,
  alerts: AlertOptions,
  test: (t: TestApp, rounds: () => Promise<void>) => Promise<void>,
) {
  let asked = 0;
  const store = { save: () => undefined, latest: () => void asked++ };
  const rounds = (before = asked) => eventually(() => expect(asked).toBeGreaterThan(before + 3));
  return withApp(
    name,
    setup({ verifyEveryMs: 5, alerts, checkpoints: { verifierKeys: verifierKey, store } }),
    (t) => test(t, rounds),
  );
}

describe('scheduled verification', () => {
  test.each(DATABASES)('alerts once for each incident on %s', (name) => {
    const alerts: string[][] = [];
    return watched(
      name,
      (result) => alerts.push(found(result)),
      async (t, rounds) => {
        const setUser = async (id: number, user: string) => {
          await t.dataSource.query(`UPDATE audit_logs SET user_id = ${user} WHERE id = ${id}`);
          await write(t, 1);
          await rounds();
        };
        await write(t, 3);
        await rounds();
        expect(alerts).toEqual([]);
        await setUser(1, "'x'");
        expect(alerts.splice(0)).toEqual([['entry_altered@1#1']]);
        await setUser(2, "'x'");
        expect(alerts.splice(0)).toEqual([['entry_altered@1#1', 'entry_altered@2#2']]);
        await setUser(1, 'NULL');
        await setUser(2, 'NULL');
        expect(alerts).toEqual([]);
        await setUser(1, "'x'");
        expect(alerts).toEqual([['entry_altered@1#1']]);
        expect(t.logs.filter((line) => line.includes('failed verification'))).toHaveLength(3);
      },
    );
  });

  test('sends an alert that was not delivered again, to that target only', async () => {
    const { url, posts } = await webhook(500, 500);
    let calls = 0;
    await watched('sqlite', { callback: () => calls++, webhook: url, retries: 0 }, async (t, rounds) => {
      await write(t, 1);
      await t.dataSource.query('DELETE FROM audit_logs');
      await eventually(() => expect(posts).toHaveLength(3));
      await rounds();
      expect(t.logs).toContainEqual(expect.stringContaining('it answered 500'));
      expect(t.logs.join()).not.toContain('s3cret');
    });
    expect([calls, posts.length]).toEqual([1, 3]);
  });

  test('logs once, and raises no alert, when it cannot read the chain', () => {
    let calls = 0;
    return watched(
      'sqlite',
      () => calls++,
      async (t, rounds) => {
        await t.dataSource.query('ALTER TABLE audit_head RENAME TO away');
        await rounds();
        await t.dataSource.query('ALTER TABLE away RENAME TO audit_head');
        expect(t.logs.filter((line) => line.includes('could not be verified'))).toHaveLength(1);
        expect(calls).toBe(0);
      },
    );
  });
});

test.each([
  [{}, 'has neither a callback nor a webhook'],
  [{ webhook: 'example.com/hook' }, 'must be an http or https URL'],
  [{ callback: () => 0, headers: { a: 'b\r\nc: d' } }, 'each one line of text'],
  [{ callback: () => 0, retries: -1 }, 'retries must be a whole number'],
])('the alerts %j stop the start-up', async (alerts, message) => {
  await expect(startApp('sqlite', setup({ alerts }))).rejects.toThrow(message);
});
