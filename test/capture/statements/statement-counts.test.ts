import { Audited } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';
import { useApp } from '../../support/app.js';
import { DATABASES } from '../../support/databases.js';
import { countStatements } from '../../support/statements.mjs';

@Entity()
class Plain {
  @PrimaryGeneratedColumn() id: number;
  @Column() n: number;
}

@Entity()
@Audited()
class Watched {
  @PrimaryGeneratedColumn() id: number;
  @Column() n: number;
}

describe.each(DATABASES)('statements on %s', (name) => {
  const t = useApp(name, {
    entities: [Plain, Watched],
    audit: { capture: 'orm', chain: { sealIntervalMs: 3_600_000 } },
  });
  const rows = (count: number) => Array.from({ length: count }, (_, n) => ({ n }));
  const added = async (work: (entity: typeof Plain) => Promise<unknown>) =>
    (await countStatements(t.dataSource, () => work(Watched))) -
    (await countStatements(t.dataSource, () => work(Plain)));

  test('a bulk save() adds as many as a save() of one row', async () => {
    const [one, many] = [
      await added((entity) => t.manager.save(entity, rows(1))),
      await added((entity) => t.manager.save(entity, rows(400))),
    ];
    expect(many).toBe(one);
    if (name === 'postgres') expect(one).toBe(0);
  });

  test('an update() of many rows adds as many as one of a single row', async () => {
    const update = (where: string) =>
      added((entity) =>
        t.dataSource
          .createQueryBuilder()
          .update(entity)
          .set({ n: () => 'n + 1' })
          .where(where)
          .execute(),
      );
    expect(await update('id <= 400')).toBe(await update('id = 1'));
  });

  test('an entity that is not audited costs none', async () => {
    expect(await countStatements(t.dataSource, () => t.manager.update(Plain, 1, { n: 0 }))).toBe(1);
  });
});
