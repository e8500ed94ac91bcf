import { AuditRecordError, Audited } from 'nestjs-audit-chain';
import { Column, Entity, ManyToOne, PrimaryColumn } from 'typeorm';
import { brief, useApp } from '../../support/app.js';
import { onDatabases } from '../../support/databases.js';

@Entity()
class Queue {
  @PrimaryColumn() id: number;
}

@Entity()
@Audited()
class Job {
  @PrimaryColumn() id: number;
  @Column() state: string;
}

@Entity()
@Audited()
class Worker {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Queue, { onDelete: 'CASCADE', onUpdate: 'CASCADE' }) queue: Queue;
}

onDatabases(['postgres'], 'a builder inside WITH', (name) => {
  const t = useApp(name, { entities: [Queue, Job, Worker], audit: { capture: 'orm' } });
  const builder = () => t.dataSource.createQueryBuilder();
  const taking = () => builder().update(Job).set({ state: 'taken' }).where('id = :first', { first: 1 });
  const TAKEN = ['updated', 'Job', '1', { state: 'new' }, { state: 'taken' }];
  const changes = async () => (await t.take()).map(brief);

  beforeEach(() =>
    t.manager.query(`TRUNCATE queue, job CASCADE; INSERT INTO job VALUES (1, 'new'), (2, 'new');
      INSERT INTO queue VALUES (1); INSERT INTO worker VALUES (1, 1)`),
  );

  test('is recorded under a select, which gets just the columns that it asked for', async () => {
    const select = builder().addCommonTableExpression(taking().returning('*, id + 1 AS "Next"'), 'taken');
    expect(await select.select('*').from('taken', 't').getRawMany()).toEqual([
      { id: 1, state: 'taken', Next: 2 },
    ]);
    expect(await changes()).toEqual([TAKEN]);
  });

  test('is recorded under an insert that is not audited', async () => {
    await builder()
      .addCommonTableExpression(taking().returning(['id']), 'taken', { columnNames: ['job'] })
      .insert()
      .into(Queue)
      .values({ id: () => '(SELECT job + 10 FROM taken)' })
      .execute();
    expect(await t.manager.countBy(Queue, { id: 11 })).toBe(1);
    expect(await changes()).toEqual([TAKEN]);
  });

  test('is recorded under an audited update, and so is that', async () => {
    await builder()
      .addCommonTableExpression(taking().returning(['id']), 'taken')
      .update(Job)
      .set({ state: () => "'next'" })
      .where('id IN (SELECT id + 1 FROM taken)')
      .execute();
    expect(await changes()).toEqual([TAKEN, ['updated', 'Job', '2', { state: 'new' }, { state: 'next' }]]);
  });

  test('is recorded when nothing reads it, beside others, with any number of rows', async () => {
    const rows = Array.from({ length: 100 }, (_, at) => ({ id: at + 2, state: 'again' }));
    const upsert = builder().insert().into(Job).values(rows).orUpdate(['state'], ['id']);
    await t.dataSource.transaction(async (m) => {
      for (const [inner, other] of [
        [upsert, builder().delete().from(Job).where('id = 1')],
        [taking(), builder().delete().from(Job).where('id = 2')],
      ]) {
        await m
          .createQueryBuilder()
          .addCommonTableExpression(inner, 'a')
          .addCommonTableExpression(other, 'b')
          .select('1')
          .from(Queue, 'q')
          .getRawMany();
      }
    });
    expect((await t.take()).map(({ event }) => event)).toEqual([
      'updated',
      ...Array(99).fill('created'),
      'deleted',
      'deleted',
    ]);
  });

  test('is recorded with what a delete passes on to, and with nothing else', async () => {
    await t.manager.query('INSERT INTO queue VALUES (2); INSERT INTO worker VALUES (2, 2)');
    const gone = builder()
      .delete()
      .from(Queue)
      .where('id IN (SELECT n FROM picked) AND id < :end', { end: 9 });
    await builder()
      .addCommonTableExpression(
        builder().select('j.id', 'n').from(Job, 'j').where('j.id = :one', { one: 1 }),
        'picked',
      )
      .addCommonTableExpression(gone.returning(['id']), 'gone')
      .insert()
      .into(Job)
      .values({ id: () => '(SELECT id + 10 FROM gone)', state: 'archived' })
      .execute();
    expect(await changes()).toEqual([
      ['deleted', 'Worker', '1', { id: 1, queue: 1 }, null],
      ['created', 'Job', '11', null, { id: 11, state: 'archived' }],
    ]);
  });

  test.each([
    ['a new key cascades', () => [builder().update(Queue).set({ id: 5 })]],
    ['a cascade meets another write', () => [Queue, Worker].map((each) => builder().delete().from(each))],
  ])('is refused if %s, and nothing is written', async (_, writes) => {
    const select = builder().select('1').from(Job, 'j');
    writes().forEach((write, at) => select.addCommonTableExpression(write, `write${at}`));
    await expect(select.getRawMany()).rejects.toThrow(AuditRecordError);
    expect(await t.manager.countBy(Worker, { queue: { id: 1 } })).toBe(1);
  });

  test('is recorded under stream(), which also passes on an error', async () => {
    const stream = (list: string) =>
      builder()
        .addCommonTableExpression(taking().returning('*'), 'taken')
        .select(list)
        .from('taken', 't')
        .stream();
    await expect((await stream('1 / (id - 1)')).toArray()).rejects.toThrow('division by zero');
    expect(await (await stream('*')).toArray()).toEqual([{ id: 1, state: 'taken' }]);
    expect(await changes()).toEqual([TAKEN]);
  });
});
