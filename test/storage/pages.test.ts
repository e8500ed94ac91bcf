import { AuditLifecycleService } from 'nestjs-audit-chain';
import type { AuditEntry } from 'nestjs-audit-chain';
import { exportTrail } from '../../lib/chain/export/export-trail.js';
import { raw } from '../../lib/storage/sql.js';
import { Trail } from '../../lib/wiring/trail.js';
import { everything, setup } from '../chain/fixtures.js';
import { useApp } from '../support/app.js';
import { DATABASES } from '../support/databases.js';

const MB = 1_000_000;
const LARGE = 12;
const sizeOf = ({ meta }: AuditEntry) => String(meta!.text).length;

describe.each(DATABASES)('pages of large entries after small ones on %s', (name) => {
  const t = useApp(name, setup());
  const sizes = [...Array(60).fill(10), ...Array(LARGE).fill(3 * MB), 5000, 10];

  beforeAll(async () => {
    for (const size of sizes) {
      // The description has the form of what stands in for a long text.
      await t.audit.record(null, 'stored', { description: '~4097', meta: { text: 'x'.repeat(size) } });
    }
    await t.chain.seal();
  }, 60_000);

  it('end find() early, and its cursor leads to every entry once', async () => {
    const first = await t.query.find({ order: 'asc' });
    const second = await t.query.find({ order: 'asc', cursor: first.nextCursor });
    expect([first.items.length, second.nextCursor]).toEqual([71, null]);
    const all = [...first.items, ...second.items];
    expect(all.map(sizeOf)).toEqual(sizes);
    expect(new Set(all.map(({ description }) => description))).toEqual(new Set(['~4097']));
  });

  it('keep the chunks of both exports small', async () => {
    const chunks: string[] = [];
    await exportTrail(new Trail(t.dataSource, {}), { write: async (text) => void chunks.push(text) });
    expect(chunks.join('').trimEnd().split('\n')).toHaveLength(sizes.length + 2);
    expect(Math.max(...chunks.map(({ length }) => length))).toBeLessThan(9 * MB);
    const lengths: number[] = [];
    for await (const chunk of t.query.export({ order: 'asc' }, { format: 'jsonl' }))
      lengths.push(chunk.length);
    expect(Math.max(...lengths)).toBeLessThan(9 * MB);
  });

  it('are verified two large entries at a time', async () => {
    const done: number[] = [];
    const result = await t.chain.verifyChain({ onProgress: (count) => done.push(count) });
    expect(result).toMatchObject({ valid: true, checked: sizes.length });
    expect(done.slice(0, 4)).toEqual([50, 62, 64, 66]);
  });

  it('are read again if an entry changes between the two statements', async () => {
    const { database, entries } = new Trail(t.dataSource, {});
    const page = await database.read((connection) => {
      let statements = 0;
      const interrupted = Object.create(connection);
      interrupted.rows = async (statement: any) => {
        if (++statements === 2)
          await connection.run(raw("UPDATE audit_logs SET erased = '{}' WHERE id = 73"));
        return connection.rows(statement);
      };
      return entries
        .page(interrupted, raw('e.id = 73'), 5)
        .finally(() => connection.run(raw('UPDATE audit_logs SET erased = NULL WHERE id = 73')));
    });
    expect(page.items.map(({ row }) => [row.erased, row.meta!.length])).toEqual([['{}', 5011]]);
  });

  it('are pruned whole', async () => {
    const result = await t.app.get(AuditLifecycleService).prune(everything());
    expect(result).toMatchObject({ deleted: sizes.length, refused: 0 });
    expect(await t.chain.verifyChain()).toMatchObject({ valid: true, pruned: sizes.length });
  });
});
