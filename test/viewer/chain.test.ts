import { jest } from '@jest/globals';
import { eventually, withApp } from '../support/app.js';
import type { TestApp } from '../support/app.js';
import { Order, get, shop } from './shop.js';

async function record(t: TestApp, count: number) {
  await t.manager.insert(
    Order,
    Array.from({ length: count }, (_, id) => ({ id })),
  );
  await t.chain.seal();
}

it('reports a sound chain, and when it was last verified in full', () =>
  withApp('sqlite', shop(), async (t) => {
    await record(t, 3);
    expect((await get(t, 'status')).body).toMatchObject({ state: 'intact', sequence: 3, verifiedAt: null });
    expect((await get(t, 'verify')).body).toMatchObject({ valid: true, checked: 3 });
    expect((await get(t, 'status')).body.verifiedAt).toEqual(expect.any(String));
  }));

it('finds old damage by full verification, reports it from then on, and keeps the findings from a tenant', () =>
  withApp('sqlite', shop(), async (t) => {
    await record(t, 300);
    await t.manager.query("UPDATE audit_logs SET user_id = 'someone' WHERE id = 2");
    const errors = [{ reason: 'entry_altered', entryId: '2' }];
    expect((await get(t, 'verify')).body).toMatchObject({ valid: false, errors });
    expect((await get(t, 'status')).body).toMatchObject({ state: 'broken', errors });
    expect((await get(t, 'status', {}, { 'x-tenant': 'north' })).body).toEqual({
      state: 'broken',
      tenantId: 'north',
    });
  }));

it('says whether all links were checked or only the newest, and when', () =>
  withApp('sqlite', shop(), async (t) => {
    await record(t, 300);
    const time = expect.stringMatching(/Z$/);
    expect((await get(t, 'status')).body).toMatchObject({ newestSoundAt: time, wholeSoundAt: null });
    await get(t, 'verify');
    expect((await get(t, 'status')).body).toMatchObject({ newestSoundAt: time, wholeSoundAt: time });
  }));

it('does not call a chain intact that it could not read', () =>
  withApp('sqlite', shop(), async (t) => {
    await t.manager.query('ALTER TABLE audit_chain RENAME TO elsewhere');
    expect((await get(t, 'status')).body).toMatchObject({
      state: 'unknown',
      message: expect.stringContaining('could not be checked'),
    });
  }));

it('runs one verification at a time, and shows that it is running', () => {
  let asked = 0;
  const authorize = ({ url }: { url: string }) => {
    if (url.includes('verify')) asked++;
    return true;
  };
  return withApp('sqlite', shop({}, { authorize }), async (t) => {
    await record(t, 3);
    let release!: () => void;
    const held = new Promise<void>((resolve) => (release = resolve));
    const verify = t.chain.verifyChain.bind(t.chain);
    const spy = jest
      .spyOn(t.chain, 'verifyChain')
      .mockImplementation((options) => held.then(() => verify(options)));

    const answers = Promise.all([1, 2, 3].map(() => get(t, 'verify')));
    await eventually(() => expect(asked).toBe(3));
    expect((await get(t, 'status')).body.verifying).toEqual({ done: 0, total: 0 });
    release();

    expect((await answers).map(({ body }) => body.checked)).toEqual([3, 3, 3]);
    expect(spy).toHaveBeenCalledTimes(1);
    expect((await get(t, 'status')).body.verifying).toBeUndefined();
  });
});

it('gives no verdict while the module is off', () =>
  withApp('sqlite', shop({ audit: { enabled: false } }), async (t) =>
    expect(await get(t, 'status')).toMatchObject({ status: 200, body: { state: 'unknown' } }),
  ));
