import { Audited } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { useApp } from '../support/app.js';

@Entity()
@Audited()
class Page {
  @PrimaryColumn() id: number;
  @Column('text') body: string;
}

describe('large rows after small ones', () => {
  const t = useApp('sqlite', { entities: [Page] });
  const sizes: number[] = [...Array(60).fill(10), ...Array(5).fill(3_000_000), 10];

  beforeAll(async () => {
    for (const [id, size] of sizes.entries()) await t.manager.insert(Page, { id, body: 'x'.repeat(size) });
  }, 60_000);

  it('are compared with the trail a few at a time', async () => {
    const done: number[] = [];
    await t.unrecorded("UPDATE page SET body = 'y' WHERE id = 65");
    const drifts = await t.query.findDrift(Page, { onProgress: (count) => done.push(count) });
    expect(drifts).toMatchObject([{ entityId: '65', kind: 'changed' }]);
    expect([...new Set(done)]).toEqual([0, 50, 62, 64, 65, 66]);
  });

  it('each come once from asOf()', async () => {
    const found: [number, number][] = [];
    for await (const values of t.query.asOf(Page, new Date()))
      found.push([values.id as number, (values.body as string).length]);
    expect(found.sort(([a], [b]) => a - b)).toEqual([...sizes.entries()]);
  });
});
