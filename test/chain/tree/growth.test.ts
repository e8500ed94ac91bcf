import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { verifyReceipt } from 'nestjs-audit-chain/verify';
import { PRUNED_LEAF, leafOf } from '../../../lib/chain/proofs/leaf.js';
import { inclusionSpans, leafHash, provesInclusion } from '../../../lib/chain/proofs/merkle.js';
import { Growth } from '../../../lib/chain/tree/growth.js';
import { TreeEdge } from '../../../lib/chain/tree/tree-edge.js';
import { Trail } from '../../../lib/wiring/trail.js';
import { withApp } from '../../support/app.js';
import { DATABASES, onDatabases, withConnection } from '../../support/databases.js';
import { database, verifierKey, write } from '../fixtures.js';
import { Intruder } from '../intruder.js';
import { proving, rootOf } from '../proofs/support.js';

// A test cannot afford to record so many entries, so one stands for all, with long pruned runs between.
test.each(DATABASES)(
  'of two long growths on %s that saw different entries, one is signed, and its tiles are whole',
  (name) =>
    withApp(name, proving(), async (t) => {
      const intruder = new Intruder(t.dataSource);
      await t.chain.treeCheckpoint();
      await write(t, 1);
      const [row, link] = [await intruder.row(1), await intruder.link(1)];
      const page = (...sequences: number[]) =>
        sequences.map((sequence) => ({ row, link: { ...link, sequence } }));
      const { database, monitor } = new Trail(t.dataSource, {});
      const { tables } = monitor.tree;
      let confirmations = 0;
      const confirm = async () => (confirmations++, 110_000);
      const head = (await database.read((connection) => tables.head(connection)))!;
      const [early, late] = [1, 2].map(
        () => new Growth({ database, tables, confirm }, head, new TreeEdge(0, [])),
      );

      await early.add(page(1, 5, 20_000));
      await late.add(page(1, 20_000, 65_537, 110_000));
      expect(await early.commit({ note: 'early', chainNote: '' })).toBe(false);
      expect(await late.commit({ note: 'late', chainNote: '' })).toBe(true);
      expect(confirmations).toBe(1);

      const leaves = Array<string>(110_000).fill(PRUNED_LEAF);
      for (const { link } of page(1, 20_000, 65_537, 110_000)) leaves[link.sequence - 1] = leafOf(link, row);
      const tree = { size: leaves.length, root: await late.edge.root() };
      if (name === 'sqlite') expect(tree.root).toEqual(rootOf(leaves));
      for (const index of [0, 4, 19_999, 65_535, 65_536, 109_999]) {
        const proof = await monitor.tree.reader().hashes(inclusionSpans(index, tree.size));
        expect(provesInclusion(proof, { index, hash: leafHash(leaves[index]) }, tree)).toBe(true);
      }
    }),
);

onDatabases(['postgres', 'mariadb'], 'an append-only user', (name) => {
  const grantsIn = (page: string, start: string) =>
    readFileSync(new URL(`../../../docs/reference/${page}`, import.meta.url), 'utf8')
      .split('```sql\n')
      .find((block) => block.startsWith(start))!
      .split('```')[0]
      .trim()
      .split(';')
      .filter(Boolean);

  test('makes checkpoints without rights on the tree, and receipts with those of docs/reference/proofs.md', async () => {
    const db = await database(name);
    const user = `audit_prover_${randomBytes(6).toString('hex')}`;
    const asOwner = (...statements: string[]) =>
      withConnection(db.options, async (owner) => {
        for (const statement of statements) await owner.query(statement.replace('app_user', user));
      });
    await withApp(db, proving(), (t) => t.chain.treeCheckpoint());
    await asOwner(`CREATE USER app_user ${name === 'postgres' ? 'PASSWORD' : 'IDENTIFIED BY'} '${user}'`);
    try {
      const heading = `-- ${name === 'postgres' ? 'PostgreSQL' : 'MySQL'}: the application`;
      await asOwner('GRANT SELECT, INSERT ON item TO app_user', ...grantsIn('append-only.md', heading));
      const url = Object.assign(new URL(db.url), { username: user, password: user }).href;
      await withApp(db, { ...proving(), typeorm: { url, synchronize: false } }, async (t) => {
        await write(t, 2);
        expect(await t.chain.checkpoint()).toContain('length 2');
        await expect(t.chain.prove(2)).rejects.toThrow('docs/reference/proofs.md');
        await asOwner(...grantsIn('proofs.md', 'GRANT'));
        expect(verifyReceipt(await t.chain.prove(2), verifierKey).entry.id).toBe('2');
      });
    } finally {
      await asOwner(...(name === 'postgres' ? ['DROP OWNED BY app_user'] : []), 'DROP USER app_user');
    }
  });
});
