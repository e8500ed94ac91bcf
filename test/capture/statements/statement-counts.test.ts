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

  if (name === 'postgres') {
    test('save() sends BEGIN with its first statement, and transaction() sends it at once', async () => {
      expect(await countStatements(t.dataSource, () => t.manager.save(Watched, { n: 1 }))).toBe(2);
      const together = () =>
        Promise.all([
          t.manager.save(Watched, { n: 2 }),
          t.manager.transaction((manager) => manager.save(Watched, { n: 3 })),
          t.manager.save(Watched, { n: 4 }),
        ]);
      await together();
      expect(await countStatements(t.dataSource, together)).toBe(2 + 3 + 2);
    });

    test('a save() whose first or a later statement fails leaves nothing', async () => {
      const counts = () =>
        t.dataSource.query('SELECT (SELECT count(*) FROM watched) AS a, count(*) AS b FROM audit_logs');
      const before = await counts();
      await expect(t.manager.save(Watched, { n: 2 ** 40 })).rejects.toThrow('out of range');
      await expect(t.manager.save(Watched, [{ n: 1 }, { n: 2 ** 40 }], { chunk: 1 })).rejects.toThrow(
        'out of range',
      );
      expect(await counts()).toEqual(before);
    });
  }

  test('an entity that is not audited costs none', async () => {
    expect(await countStatements(t.dataSource, () => t.manager.update(Plain, 1, { n: 0 }))).toBe(1);
  });
});
