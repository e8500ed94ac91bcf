import { setImmediate as tick, setTimeout as sleep } from 'node:timers/promises';
import { Audited } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { CAPTURE, brief, useApp } from '../../support/app.js';
import { onDatabases, withConnection } from '../../support/databases.js';

@Entity()
@Audited()
class Meter {
  @PrimaryColumn() id: number;
  @Column({ default: 0 }) n: number;
}

onDatabases(['postgres', 'mariadb'], 'a write that is under way when its runner is released', (name) => {
  const t = useApp(name, { entities: [Meter], typeorm: { poolSize: 1 } });
  const readings = async () => (await t.manager.find(Meter, { order: { id: 'ASC' } })).map(({ n }) => n);
  const nextUserRollsBack = () =>
    expect(
      t.dataSource.transaction(async (m) => {
        for (let step = 0; step < 3; step++) {
          await m.query('UPDATE meter SET n = n + 1 WHERE id = 2');
          await sleep(20);
        }
        throw new Error('undo');
      }),
    ).rejects.toThrow('undo');

  beforeEach(async () => {
    await t.manager.query('DELETE FROM meter');
    await t.manager.query('INSERT INTO meter (id) VALUES (1), (2)');
    await t.take();
  });

  test('ends before the next user gets the connection', async () => {
    const runner = t.dataSource.createQueryRunner();
    await runner.connect();
    const write = runner.manager.update(Meter, 1, { n: 1 });
    await tick();
    await runner.release();
    const late = expect(runner.manager.update(Meter, 1, { n: 9 })).rejects.toThrow('already released');
    await Promise.all([write, late, nextUserRollsBack()]);
    expect(await readings()).toEqual([1, 0]);
    expect((await t.take()).map(brief)).toEqual([['updated', 'Meter', '1', { n: 0 }, { n: 1 }]]);
  });

  test('does so too if a transaction has left it behind', async () => {
    let writes: Promise<unknown> | undefined;
    const first = t.dataSource.transaction(async (m) => {
      writes = m.update(Meter, 1, { n: 1 }).then(() => m.update(Meter, 1, { n: 2 }));
      await tick();
    });
    await Promise.all([first.then(() => writes), nextUserRollsBack()]);
    expect(await readings()).toEqual([2, 0]);
    expect((await t.take()).map(({ newValues }) => newValues)).toEqual([{ n: 1 }, { n: 2 }]);
  });

  test('does not hold up release() while it waits for a lock', async () => {
    const runner = t.dataSource.createQueryRunner();
    await runner.connect();
    let write: Promise<unknown> | undefined;
    await withConnection(t.db.options, (other) =>
      other.transaction(async (m) => {
        await m.query('UPDATE meter SET n = 5 WHERE id = 1');
        write = runner.manager.update(Meter, 1, { n: 6 });
        await tick();
        await runner.release();
      }),
    );
    await write;
    expect((await t.take()).map(brief)).toEqual([
      ...(CAPTURE === 'database' ? [['updated', 'Meter', '1', { n: 0 }, { n: 5 }]] : []),
      ['updated', 'Meter', '1', { n: 5 }, { n: 6 }],
    ]);
  });
});
