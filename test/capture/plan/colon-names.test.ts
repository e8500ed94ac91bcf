import { Audited } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { brief, withApp } from '../../support/app.js';
import { DATABASES } from '../../support/databases.js';

@Entity()
@Audited()
class Page {
  @PrimaryColumn({ name: 'dc:id' }) id: number;
  @Column({ name: 'og:title' }) title: string;
  @Column() views: number;
}

test.each(DATABASES)('a colon in the name of a column is not taken for a parameter on %s', (name) =>
  withApp(name, { entities: [Page] }, async (t) => {
    await t.manager.insert(Page, { id: 1, title: 'Home', views: 0 });
    await t.take();
    const builder = () => t.manager.createQueryBuilder();
    await builder().update(Page).set({ views: 1 }).where('views = :title', { title: 0 }).execute();
    await builder().delete().from(Page).where('views = :id', { id: 1 }).execute();
    expect((await t.take()).map(brief)).toEqual([
      ['updated', 'Page', '1', { views: 0 }, { views: 1 }],
      ['deleted', 'Page', '1', { id: 1, title: 'Home', views: 1 }, null],
    ]);
  }),
);
