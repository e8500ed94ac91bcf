import assert from 'node:assert/strict';
import { median, peakMegabytes, seconds, serve } from './harness.mjs';
import { Product, audited } from './subjects.mjs';

let t;

/** The median of many runs of a short read. */
async function typical(read) {
  const times = [];
  for (let run = 0; run < 301; run++) times.push(await seconds(() => read(run)));
  return median(times);
}

const page = async (criteria) =>
  assert.equal((await t.query.find({ limit: 50, ...criteria })).items.length, 50);

const STEPS = {
  'update() of every row': (size) =>
    seconds(async () => {
      const update = t.dataSource
        .createQueryBuilder()
        .update(Product)
        .set({ stock: () => 'stock + 1', status: 'sold' });
      assert.equal((await update.execute()).affected, size);
      await t.settle();
    }),

  'reading the rows': (size) =>
    seconds(async () => {
      for (let after = 0; after < size; after += 1000) {
        const rows = await t.dataSource.query(
          `SELECT * FROM audit_chain c JOIN audit_logs e ON e.id = c.entry_id WHERE seq > ${after} AND seq <= ${after + 1000}`,
        );
        assert.equal(rows.length, 1000);
      }
    }),

  verifyChain: (size) =>
    seconds(async () => {
      const { valid, checked } = await t.chain.verifyChain();
      assert.deepEqual({ valid, checked }, { valid: true, checked: size });
    }),

  export: (size) =>
    seconds(async () => {
      let lines = 0;
      for await (const chunk of t.query.export({}, { format: 'jsonl' }))
        lines += String(chunk).split('\n').length - 1;
      assert.equal(lines, size);
    }),

  "a record's history": (size) =>
    typical(async (run) =>
      assert.equal((await t.query.history(Product, 1 + ((run * 7919) % size))).length, 1),
    ),

  'the first page': () => typical(() => page({})),

  async 'a deep page'(size) {
    let cursor;
    for (let read = 0; read < size * 0.9; read += 1000)
      cursor = (await t.query.find({ limit: 1000, cursor })).nextCursor;
    return typical(() => page({ cursor }));
  },

  prune: (size) =>
    seconds(async () =>
      assert.equal((await t.lifecycle.prune({ before: new Date(), includeChained: true })).deleted, size),
    ),
};

serve({
  steps: () => Object.keys(STEPS),
  open: async (options) => void (t = await audited(options)),
  async drain(options, size) {
    t = await audited(options, { capture: 'database' });
    const taken = await seconds(t.settle);
    assert.equal(await t.query.count(), size);
    return { seconds: taken, megabytes: peakMegabytes() };
  },
  sql: (text) => t.dataSource.query(text),
  step: async (name, size) => ({ seconds: await STEPS[name](size), megabytes: peakMegabytes() }),
  close: () => t?.close(),
});
