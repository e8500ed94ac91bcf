import { withApp } from '../../support/app.js';
import { K1, database, setup, write } from '../fixtures.js';

it('names keyedFrom, and its right value, when that keeps keys from being turned on', async () => {
  const db = await database('sqlite');
  await withApp(db, setup(), (t) => write(t, 2));
  await withApp(db, setup({ keys: [K1], keyedFrom: 1 }), async (t) => {
    expect((await t.chain.verifyChain()).errors[0]!.message).toContain('keyedFrom is too low');
    await expect(write(t, 1)).rejects.toThrow('set chain.keyedFrom: 3');
  });
});
