import { Audited } from 'nestjs-audit-chain';
import {
  ChildEntity,
  Column,
  CreateDateColumn,
  Entity,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  TableInheritance,
  UpdateDateColumn,
} from 'typeorm';
import type { Relation } from 'typeorm';
import { useApp, withApp } from '../../support/app.js';
import { DATABASES, createDatabase, onDatabases, withConnection } from '../../support/databases.js';

@Entity()
@Audited()
class Ward {
  @PrimaryColumn() id: number;
  @OneToMany(() => Patient, (patient) => patient.ward) patients: Relation<Patient>[];
}

@Entity()
@Audited({ reads: true })
class Patient {
  @PrimaryColumn() id: number;
  @Column({ default: '' }) name: string;
  @UpdateDateColumn() updatedAt: Date;
  @ManyToOne(() => Ward, (ward) => ward.patients) ward: Relation<Ward>;
  @OneToMany(() => Visit, (visit) => visit.patient) visits: Relation<Visit>[];
}

@Entity()
class Visit {
  @PrimaryGeneratedColumn() id: number;
  @CreateDateColumn() at: Date;
  @ManyToOne(() => Patient) patient: Promise<Patient>;
}

@Entity()
@Audited<Scan>({
  chain: false,
  when: ({ operation, doc }) => operation === 'read' && doc.part !== 'hand',
  hooks: {
    afterRead: {
      enabled: true,
      customLogger: async ({ doc, manager }, fields) => {
        if (doc.part === 'foot') throw new Error('boom');
        doc.notes.push('changed');
        return { ...fields, meta: { scans: (await manager.find(Scan)).length } };
      },
    },
  },
})
class Scan {
  @PrimaryColumn() part: string;
  @PrimaryColumn() n: number;
  @Column('json') notes: string[];
}

@Entity()
@TableInheritance({ column: { type: 'varchar', name: 'kind' } })
class Paper {
  @PrimaryColumn() id: number;
}
@ChildEntity()
@Audited({ reads: true })
class Verdict extends Paper {}
@ChildEntity()
class Leaflet extends Paper {}

const entities = [Ward, Patient, Visit, Scan, Paper, Verdict, Leaflet];

describe.each(DATABASES)('reads on %s', (name) => {
  // One connection, so that a read which waited for a second would hang.
  const t = useApp(name, { entities, typeorm: { poolSize: 1 } });
  const reads = async () => {
    await t.audit.flush();
    return (await t.take()).filter(({ event }) => event === 'read');
  };
  const ids = async () => (await reads()).map(({ entityId }) => entityId).sort();
  const patients = () => t.manager.createQueryBuilder(Patient, 'p');

  beforeAll(async () => {
    await t.manager.insert(Ward, [{ id: 1 }, { id: 2 }]);
    await t.manager.insert(Patient, [{ id: 1, ward: { id: 1 } }, { id: 2, ward: { id: 1 } }, { id: 3 }]);
    await t.manager.query('INSERT INTO visit (id) VALUES (1), (2)');
    await t.manager.createQueryBuilder().relation(Visit, 'patient').of([1, 2]).set(1);
    await t.manager.insert(
      Scan,
      ['head', 'hand', 'foot'].map((part) => ({ part, n: 1, notes: [] })),
    );
    await t.manager.save([t.manager.create(Verdict, { id: 1 }), t.manager.create(Leaflet, { id: 2 })]);
  });
  beforeEach(reads);

  test('a load gives a chained entry for each record, with its user and without values', async () => {
    await t.audit.run({ userId: 9 }, () => t.manager.findBy(Patient, { id: 3 }));
    expect((await t.chain.verifyChain()).valid).toBe(true);
    expect(await reads()).toMatchObject([
      {
        kind: 'change',
        hook: 'afterRead',
        entityType: 'Patient',
        entityId: '3',
        userId: '9',
        oldValues: null,
        newValues: null,
      },
    ]);
  });

  test('the entries of one query share a transaction id', async () => {
    await t.manager.find(Patient);
    const entries = await reads();
    expect([entries.length, new Set(entries.map(({ transactionId }) => transactionId)).size]).toEqual([3, 1]);
  });

  test.each<[string, () => Promise<unknown>, string[]]>([
    ['findAndCount', () => t.manager.findAndCount(Patient, { take: 2, order: { id: 'ASC' } }), ['1', '2']],
    ['a selection without the key', () => patients().select('p.name').getMany(), ['1', '2', '3']],
    [
      'a page over a join that repeats rows',
      () => t.manager.find(Patient, { relations: { visits: true }, take: 1 }),
      ['1'],
    ],
    ['a joined relation', () => t.manager.find(Ward, { relations: { patients: true } }), ['1', '2']],
    [
      'a relation by its own query',
      () => t.manager.find(Ward, { relations: { patients: true }, relationLoadStrategy: 'query' }),
      ['1', '2'],
    ],
    ['a lazy relation', async () => (await t.manager.findOneByOrFail(Visit, { id: 1 })).patient, ['1']],
    ['a long alias', () => t.manager.createQueryBuilder(Patient, 'p'.repeat(62)).getMany(), ['1', '2', '3']],
    ['a builder without listeners', () => patients().callListeners(false).getMany(), ['1', '2', '3']],
    ['only the subclass that asks', () => t.manager.find(Paper), ['1']],
    ['no match', () => t.manager.findBy(Patient, { id: 99 }), []],
    ['a join that only filters', () => t.manager.findBy(Ward, { patients: { id: 1 } }), []],
    ['relation ids', () => t.manager.find(Ward, { loadRelationIds: { disableMixedMap: true } }), []],
    [
      'counts and raw rows',
      () => Promise.all([t.manager.count(Patient), t.manager.exists(Patient), patients().getRawMany()]),
      [],
    ],
    ['withoutAudit', () => t.audit.withoutAudit(() => t.manager.find(Patient)), []],
  ])('%s', async (_, load, expected) => {
    await load();
    expect(await ids()).toEqual(expected);
  });

  test('the loads that TypeORM makes in order to write give none', async () => {
    const patient = await t.manager.save(t.manager.create(Patient, { id: 10 }));
    await t.manager.getRepository(Patient).save(Object.assign(patient, { name: 'new' }));
    await t.manager.save(Ward, { id: 2, patients: [patient] });
    await t.manager.insert(Patient, { id: 11 });
    await t.manager.upsert(Patient, { id: 11, name: 'new' }, ['id']);
    await t.manager
      .createQueryBuilder()
      .update(Patient)
      .set({ name: 'newer' })
      .whereEntity(patient)
      .execute();
    await t.manager.remove(patient);
    await t.manager.delete(Patient, 11);
    expect(await ids()).toEqual([]);
  });

  test('a read in a transaction is kept although that rolls back', async () => {
    const failing = t.dataSource.transaction((manager) =>
      manager.findBy(Patient, { id: 1 }).then(() => Promise.reject(new Error('boom'))),
    );
    await expect(failing).rejects.toThrow('boom');
    expect(await ids()).toEqual(['1']);
  });

  test('a read-only transaction on a query runner can read', async () => {
    const runner = t.dataSource.createQueryRunner();
    await runner.query(name === 'sqlite' ? 'BEGIN' : 'START TRANSACTION READ ONLY');
    expect(await runner.manager.find(Patient)).toHaveLength(3);
    await runner.query('COMMIT');
    await runner.release();
    expect(await ids()).toEqual(['1', '2', '3']);
  });

  test('reads are shaped, and a logger can neither loop, change the entity nor fail the query', async () => {
    t.logs.length = 0;
    const scans = await t.manager.find(Scan);
    expect(await reads()).toMatchObject([{ entityId: '["head",1]', meta: { scans: 3 }, chained: false }]);
    expect(scans.map(({ notes }) => notes)).toEqual([[], [], []]);
    expect(t.logs).toEqual(['error: 1 audit entry was lost: boom']);
  });
});

test('a result larger than the queue loses nothing', () =>
  withApp('sqlite', { entities, audit: { limits: { queuedEntries: 40 } } }, async (t) => {
    await t.audit.withoutAudit(() =>
      t.manager.insert(
        Patient,
        Array.from({ length: 100 }, (_, id) => ({ id })),
      ),
    );
    await Promise.all([
      t.manager.find(Patient),
      t.dataSource.transaction((manager) => manager.find(Patient)),
    ]);
    await t.audit.flush();
    expect(await t.entries()).toHaveLength(200);
  }));

onDatabases(['postgres'], 'reads', (name) => {
  test('one statement stores the entries of a query', () =>
    withApp(name, { entities }, async (t) => {
      await t.manager.insert(
        Patient,
        Array.from({ length: 500 }, (_, id) => ({ id })),
      );
      await t.manager.find(Patient);
      await t.audit.flush();
      // xmin and cmin name the transaction and the statement in it that wrote a row.
      const text =
        "SELECT count(*)::int AS n FROM audit_logs WHERE event = 'read' GROUP BY xmin::text, cmin::text";
      expect(await t.manager.query(text)).toEqual([{ n: 500 }]);
    }));

  test('a read from a replica is recorded on the primary', async () => {
    const [primary, replica] = [await createDatabase(name), await createDatabase(name)];
    try {
      await withConnection({ ...replica.options, entities, synchronize: true }, async (plain) => {
        await plain.manager.insert(Patient, { id: 5 });
        await plain.query(`ALTER DATABASE ${replica.database} SET default_transaction_read_only = on`);
      });
      const replication = { master: { url: primary.url }, slaves: [{ url: replica.url }] };
      await withApp(primary, { entities, typeorm: { url: undefined, replication } }, async (t) => {
        expect(await t.manager.find(Patient)).toMatchObject([{ id: 5 }]);
        await t.audit.flush();
        expect(await t.take()).toMatchObject([{ event: 'read', entityId: '5' }]);
      });
    } finally {
      await Promise.all([primary.drop(), replica.drop()]);
    }
  });
});
