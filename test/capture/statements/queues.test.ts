import { AuditRecordError, Audited } from 'nestjs-audit-chain';
import { Column, Entity, Index, ManyToOne, PrimaryColumn } from 'typeorm';
import { CAPTURE, brief, eventually, useApp } from '../../support/app.js';
import { DATABASES, onDatabases } from '../../support/databases.js';

@Entity()
@Audited()
class Job {
  @PrimaryColumn() id: number;
  @Index() @Column() state: string;
}

@Entity()
@Audited()
class Step {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Job, { onDelete: 'CASCADE' }) job: Job;
}

const IDS = Array.from({ length: 12 }, (_, at) => at + 1);
const NEXT = "SELECT id AS next FROM job WHERE state = 'new' ORDER BY id LIMIT 1";

function useQueue(name: (typeof DATABASES)[number]) {
  const t = useApp(name, { entities: [Job, Step] });
  beforeEach(async () => {
    await t.unrecorded('DELETE FROM job');
    await t.unrecorded(`INSERT INTO job VALUES ${IDS.map((id) => `(${id}, 'new')`).join()}`);
    await t.unrecorded('INSERT INTO step SELECT id, id FROM job');
  });
  return {
    t,
    taking: () => t.manager.createQueryBuilder().update(Job).set({ state: 'active' }),
    deleting: () => t.manager.createQueryBuilder().delete().from(Job),
    /** The keys of the entries since the last call. */
    recorded: async (type = 'Job') =>
      (await t.take())
        .filter(({ entityType }) => entityType === type)
        .map(({ entityId }) => Number(entityId))
        .sort((a, b) => a - b),
  };
}

describe.each(DATABASES)('workers that send the very same statement at once on %s', (name) => {
  const { t, deleting, recorded } = useQueue(name);
  const work = () =>
    deleting()
      .where(`id = (${NEXT}${name === 'sqlite' ? '' : ' FOR UPDATE SKIP LOCKED'})`)
      .execute();

  test('each get their entries', async () => {
    await Promise.all(IDS.map(work));
    expect(await recorded()).toEqual(IDS);
  });

  if (name === 'sqlite') return;
  test('each get their entries behind a library that copies the parameters', async () => {
    const original = t.dataSource.createQueryRunner;
    t.dataSource.createQueryRunner = function (mode) {
      const runner = original.call(this, mode);
      const query = runner.query.bind(runner) as (...all: unknown[]) => Promise<any>;
      runner.query = (text: string, values?: unknown[], ...rest: unknown[]) =>
        query(text, values && [...values], ...rest);
      return runner;
    };
    await Promise.all(IDS.map((id) => t.manager.delete(Job, id))).finally(
      () => (t.dataSource.createQueryRunner = original),
    );
    expect(await recorded()).toEqual(IDS);
  });
});

describe.each(DATABASES)('SQL that is written by hand on %s', (name) => {
  const { t, taking, deleting, recorded } = useQueue(name);

  test('may end in a semicolon', async () => {
    await taking().where('id = 1;').execute();
    await deleting().where('id = 2 ; ').execute();
    expect(await recorded()).toEqual([1, 2]);
  });

  test('may have parameters that are named as keywords', async () => {
    const move = t.manager
      .createQueryBuilder()
      .update(Step)
      .set({ id: () => 'id + :from' });
    await move.where('id < :limit AND id > 0', { from: 100, limit: 2 }).execute();
    expect(await recorded('Step')).toEqual([101]);
  });
});

onDatabases(['sqlite', 'mariadb'], 'ORDER BY and LIMIT at the end of a condition', (name) => {
  const { taking, deleting, recorded } = useQueue(name);

  test('choose the rows that are recorded', async () => {
    await taking().where("state = 'new' ORDER BY id DESC LIMIT 2").execute();
    expect(await recorded()).toEqual([11, 12]);
    await deleting()
      .where("state <> 'no limit 1' AND id > :least LIMIT :most", { least: 11, most: 5 })
      .execute();
    expect(await recorded('Step')).toEqual([12]);
  });
});

onDatabases(['mariadb'], 'workers that queue for the oldest job', (name) => {
  const { taking, recorded } = useQueue(name);

  // With triggers it is the statement as written, which can deadlock now and then.
  (CAPTURE === 'database' ? test.skip : test)(
    'do not deadlock over the read before their write',
    async () => {
      await Promise.all(IDS.map(() => taking().where("state = 'new'").orderBy('id').limit(1).execute()));
      expect(await recorded()).toEqual(IDS);
    },
  );
});

onDatabases(['postgres'], 'FROM in an expression of set()', (name) => {
  const { t, recorded } = useQueue(name);
  const from = (expression: string, where: string) =>
    t.manager
      .createQueryBuilder()
      .update(Job)
      .set({ state: () => expression })
      .where(where);

  test('takes each job once, and returns what was asked for', async () => {
    const take = from(`'active' FROM (${NEXT} FOR UPDATE SKIP LOCKED) picked`, 'id = next').returning('next');
    expect((await take.execute()).raw).toEqual([{ next: 1 }]);
    await Promise.all(IDS.map(() => take.clone().execute()));
    expect(await recorded()).toEqual(IDS);
  });

  test.each(['hashjoin', 'mergejoin', 'nestloop'])(
    'gives each row its own old values in a %s',
    async (join) => {
      await t.unrecorded("UPDATE job SET state = 'was' || id");
      await t.dataSource.transaction(async (m) => {
        for (const other of ['hashjoin', 'mergejoin', 'nestloop'].filter((each) => each !== join))
          await m.query(`SET LOCAL enable_${other} = off`);
        const list = 'step s JOIN generate_series(1, 2000) n ON n = s."jobId"';
        await m
          .createQueryBuilder()
          .update(Job)
          .set({ state: () => `'is' || n FROM ${list}` })
          .where('job.id = s."jobId"')
          .execute();
      });
      expect((await t.take()).map(brief).sort((a, b) => Number(a[2]) - Number(b[2]))).toEqual(
        IDS.map((id) => ['updated', 'Job', `${id}`, { state: `was${id}` }, { state: `is${id}` }]),
      );
    },
  );

  test('has the old value that another writer left while it waited', async () => {
    let waiting: Promise<unknown> | undefined;
    await t.dataSource.transaction(async (m) => {
      await m.update(Job, 1, { state: 'first' });
      waiting = from("'second' FROM step s", 'job.id = s."jobId" AND s.id = 1').execute();
      await eventually(async () =>
        expect(
          await t.manager.query(
            "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'transactionid'",
          ),
        ).toHaveLength(1),
      );
    });
    await waiting;
    expect((await t.take()).map(({ oldValues }) => oldValues)).toEqual([
      { state: 'new' },
      { state: 'first' },
    ]);
  });

  (CAPTURE === 'database' ? test.skip : test)('is refused if it sets the key', async () => {
    const move = t.manager
      .createQueryBuilder()
      .update(Step)
      .set({ id: () => 'n FROM (SELECT 99 n) x' });
    await expect(move.where('id = 1').execute()).rejects.toThrow(AuditRecordError);
    expect(await t.manager.countBy(Step, { id: 1 })).toBe(1);
  });
});
