import assert from 'node:assert/strict';
import { verifyReceipt } from 'nestjs-audit-chain/verify';
import { median, peakMegabytes, seconds, serve } from './harness.mjs';
import { Product, audited, sample } from './subjects.mjs';

let t;
let verifierKey;

const array = (...items) => `'[' || concat_ws(',', ${items.join(', ')}) || ']'`;
const sha = (text) => `encode(sha256(convert_to(${text}, 'UTF8')), 'hex')`;
const quoted = (text) => `to_json(${text})::text`;
const label = (name) => `'"audit-chain/${name}"'`;
const NULL = "'null'";

/**
 * Has the server write a chain without keys by the formulas of docs/reference/format.md, which is several
 * times faster than recording it. The next step verifies it.
 */
async function fill(size) {
  const run = (text) => t.dataSource.query(text);
  const indexes = await run(
    "SELECT indexname, indexdef FROM pg_indexes WHERE tablename IN ('audit_logs', 'audit_chain') AND indexname NOT LIKE '%pkey'",
  );
  for (const { indexname } of indexes) await run(`DROP INDEX ${indexname}`);
  const values = sha(array(label('values'), quoted('salt'), NULL, NULL, quoted('old'), quoted('new'), NULL));
  const time = quoted(`to_char(at AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"')`);
  const fields = `'1,null,true,"change","updated","afterChange","success","info","Product"'`;
  const digest = sha(
    array(
      label('entry'),
      fields,
      quoted('n::text'),
      "'null,null,null,null,null,null,null'",
      time,
      NULL,
      NULL,
      quoted(values),
    ),
  );
  await run(`
    INSERT INTO audit_logs (version, chained, kind, event, hook, outcome, severity, entity_type, entity_id,
      old_values, new_values, created_at, values_salt, digest)
    SELECT 1, true, 'change', 'updated', 'afterChange', 'success', 'info', 'Product', n, old, new, at, salt, ${digest}
    FROM (SELECT n, md5(n::text) AS salt, '{"status":"listed","stock":0}'::text AS old, '{"status":"sold","stock":1}'::text AS new,
      timestamptz '2025-01-01 00:00Z' + n * interval '1 ms' AS at FROM generate_series(1, ${size}) n) facts`);
  const hash = sha(
    array(label('link'), NULL, 'e.id', quoted('e.id::text'), quoted('e.digest'), quoted('c.hash')),
  );
  await run(`
    WITH RECURSIVE links (seq, prev_hash, hash) AS (
      SELECT seq, hash, hash FROM audit_head
      UNION ALL SELECT e.id, c.hash, ${hash} FROM links c, LATERAL (SELECT id, digest FROM audit_logs WHERE id = c.seq + 1 LIMIT 1) e)
    INSERT INTO audit_chain (seq, entry_id, prev_hash, hash) SELECT seq, seq, prev_hash, hash FROM links WHERE seq > 0`);
  await run(`UPDATE audit_head SET (seq, hash) = (SELECT seq, hash FROM audit_chain WHERE seq = ${size})`);
  for (const { indexdef } of indexes) await run(indexdef);
  await run('VACUUM ANALYZE');
}

const timed = async (work) => ({ seconds: await seconds(work), megabytes: peakMegabytes() });

async function prove(size) {
  const [proving, checking] = [[], []];
  for (let run = 0; run < 301; run++) {
    const id = 1 + ((run * 104_729) % size);
    let receipt;
    proving.push(await seconds(async () => (receipt = await t.chain.prove(id))));
    checking.push(await seconds(() => assert.equal(verifyReceipt(receipt, verifierKey).entry.sequence, id)));
  }
  const limit = Math.min(size, 10_000);
  let lines = 0;
  const exporting = await seconds(async () => {
    for await (const chunk of t.query.export({ limit }, { format: 'receipts' }))
      lines += String(chunk).split('\n').length - 1;
  });
  assert.equal(lines, limit);
  const [{ n }] = await t.dataSource.query(
    "SELECT SUM(pg_total_relation_size(oid)) AS n FROM pg_class WHERE relkind = 'r' AND relname LIKE 'audit_tree%'",
  );
  return { one: median(proving), check: median(checking), rate: limit / exporting, bytes: n / size };
}

/** Saves a second. A checkpoint ends each round, far more often than in use. */
async function write(milliseconds) {
  let saved = 0;
  const time = await seconds(async () => {
    for (const end = performance.now() + milliseconds; performance.now() < end; saved++) {
      await t.dataSource.manager.save(sample(Product, saved));
    }
    await t.chain.checkpoint();
  });
  return saved / time;
}

serve({
  async open(options, keys, hasTree) {
    verifierKey = keys.verifierKey;
    t = await audited(options, { chain: { checkpoints: { signerKey: keys.signerKey } } });
    if (hasTree) await t.chain.treeCheckpoint();
  },
  fill,
  verify: (size) =>
    timed(async () => {
      const { valid, checked } = await t.chain.verifyChain();
      assert.deepEqual({ valid, checked }, { valid: true, checked: size });
    }),
  build: (size) =>
    timed(async () => assert.equal((await t.chain.treeCheckpoint()).split('\n')[1], String(size))),
  prove,
  write,
  close: () => t?.close(),
});
