import fc from 'fast-check';
import { Column, Entity, JoinColumn, ManyToOne, OneToMany, PrimaryColumn } from 'typeorm';
import { Audited, AuditLifecycleService, auditMigrations, type AuditEntry } from '../../lib/index.js';
import { startApp, useApp, withApp } from '../support/app.js';
import { createDatabase, DATABASES, onDatabases } from '../support/databases.js';

@Entity('orders')
@Audited()
class Order {
  @PrimaryColumn('int') id!: number;
}

@Entity('products')
class Product {
  @PrimaryColumn('varchar', { length: 20 }) sku!: string;
}

@Entity('order_lines')
class Line {
  @PrimaryColumn('int') id!: number;
  @Column('int', { default: 1 }) quantity!: number;
  @ManyToOne(() => Order, { onDelete: 'CASCADE' }) order!: Order | null;
  @ManyToOne(() => Product) @JoinColumn({ name: 'sku' }) product!: Product | null;
  @OneToMany(() => Note, (note) => note.line) notes!: object[];
}

@Entity('notes')
class Note {
  @PrimaryColumn('int') id!: number;
  @Column('int', { default: 0 }) likes!: number;
  @ManyToOne(() => Line, { onDelete: 'CASCADE' }) line!: Line | null;
  @ManyToOne(() => Note, { createForeignKeyConstraints: false }) answers!: Note | null;
}

const entities = [Order, Product, Line, Note];
const FAMILY = [
  { entity: Line, parents: ['order', 'product'] },
  { entity: Note, parents: ['line', 'answers'], exclude: ['answers'] },
];
const told = (entries: AuditEntry[]) =>
  entries.map(({ event, entityType, entityId }) => `${event} ${entityType} ${entityId}`);

for (const capture of ['orm', 'database'] as const) {
  onDatabases(DATABASES, `children, captured by the ${capture},`, (name) => {
    const t = useApp(name, { entities, audit: { capture, entities: FAMILY } });
    const story = async (type: typeof Order | typeof Product | typeof Note, id: unknown, tenantId?: string) =>
      told(await t.query.history(type, id, { children: true, tenantId }));

    it('has each entry under the parents that its record had then, at any depth', async () => {
      const { manager, audit } = t;
      await manager.insert(Product, { sku: 'MUG' });
      await manager.insert(Order, [{ id: 1 }, { id: 2 }]);
      await manager.save(Line, { id: 1, order: { id: 1 }, product: { sku: 'MUG' } });
      await manager.insert(Note, { id: 1, line: { id: 1 } });
      await manager.update(Line, 1, { quantity: 2 });
      await audit.record({ type: Line, id: 1 }, 'picked');
      await manager.update(Line, 1, { order: { id: 2 } });
      await manager.insert(Note, { id: 2, answers: { id: 1 } });
      await audit.record({ type: Line, id: 1 }, 'packed');
      await manager.delete(Order, 2);
      await manager.insert(Line, { id: 1 });

      const before = [
        'created Line 1',
        'created Note 1',
        'updated Line 1',
        'picked Line 1',
        'updated Line 1',
      ];
      expect(await story(Order, 1)).toEqual(['created Order 1', ...before]);
      const second = await story(Order, 2);
      expect(second.slice(0, 4)).toEqual([
        'created Order 2',
        'updated Line 1',
        'created Note 2',
        'packed Line 1',
      ]);
      expect(second.slice(4).sort()).toEqual(['deleted Line 1', 'deleted Note 1', 'deleted Order 2']);
      expect((await story(Product, 'MUG')).slice(0, 6)).toEqual([...before, 'created Note 2']);
      expect(told(await t.query.history(Order, 1))).toEqual(['created Order 1']);
      expect(await t.query.count({ entityType: Order, entityId: 1, children: true, event: 'updated' })).toBe(
        2,
      );
    });

    it('ends where records are parents of each other', async () => {
      await t.manager.insert(Note, [
        { id: 10, answers: { id: 11 } },
        { id: 11, answers: { id: 10 } },
      ]);
      expect(await story(Note, 10)).toEqual(['created Note 10', 'created Note 11']);
    });

    it('keeps to a tenant, and follows a child through a change of key and a restore', async () => {
      await t.audit.run({ tenantId: 'north' }, async () => {
        await t.manager.insert(Order, { id: 3 });
        await t.manager.insert(Line, { id: 30, order: { id: 3 } });
        await t.manager.update(Line, 30, { id: 31 });
      });
      await t.manager.delete(Line, 31);
      const [deletion] = (await t.query.find({ limit: 1 })).items;
      expect(await story(Order, 3, 'north')).toEqual([
        'created Order 3',
        'created Line 30',
        'updated Line 31',
      ]);
      expect(await story(Order, 3, 'south')).toEqual([]);
      await t.query.restore(Line, 31, { before: deletion! });
      expect((await story(Order, 3)).slice(3)).toEqual(['deleted Line 31', 'created Line 31']);
    });

    it('agrees with the tables through any run of writes', async () => {
      const small = fc.integer({ min: 0, max: 2 });
      const moves = fc.sample(fc.tuple(fc.boolean(), fc.integer({ min: 0, max: 4 }), small, small), {
        seed: 15,
        numRuns: 90,
      });
      const orders = [100, 101, 102];
      await t.manager.insert(
        Order,
        orders.map((id) => ({ id })),
      );
      const expected = new Map(
        (await t.take()).slice(-3).map(({ id, entityId }) => [Number(entityId), [id]]),
      );
      const ordersNow = async () => {
        const lines = await t.manager.find(Line, { relations: { order: true } });
        const notes = await t.manager.find(Note, { relations: { line: { order: true } } });
        return new Map([
          ...lines.map(({ id, order }) => [`Line ${id}`, order?.id] as const),
          ...notes.map(({ id, line }) => [`Note ${id}`, line?.order?.id] as const),
        ]);
      };
      for (const [at, [isLine, action, own, other]] of moves.entries()) {
        const [id, parent] = [100 + own, action === 3 ? null : { id: 100 + other }];
        const before = await ordersNow();
        if (action === 0) await t.manager.delete(isLine ? Line : Note, id);
        else if (action === 1)
          await t.manager.save(isLine ? Line : Note, isLine ? { id, quantity: at } : { id, likes: at });
        else if (isLine) await t.manager.save(Line, { id, order: parent });
        else if (!parent || before.has(`Line ${parent.id}`)) await t.manager.save(Note, { id, line: parent });
        const after = await ordersNow();
        for (const entry of await t.take()) {
          const record = `${entry.entityType} ${entry.entityId}`;
          for (const order of new Set([before.get(record), after.get(record)]))
            expected.get(order!)?.push(entry.id);
        }
      }
      for (const [order, ids] of expected) {
        expect(ids.length).toBeGreaterThan(3);
        expect((await t.query.history(Order, order, { children: true })).map(({ id }) => id)).toEqual(ids);
      }
    });

    it('stays right through an erasure and a prune, and leaves nothing of a child that is gone', async () => {
      const lifecycle = t.app.get(AuditLifecycleService);
      await t.manager.insert(Order, { id: 4 });
      await t.manager.insert(Line, [
        { id: 40, order: { id: 4 } },
        { id: 41, order: { id: 4 } },
      ]);
      await t.manager.insert(Note, { id: 40, line: { id: 40 } });
      await t.manager.delete(Line, 41);
      await lifecycle.erase({ entity: Line, id: 40, allValues: true, reason: 'Asked' });
      expect(await story(Order, 4)).toHaveLength(5);
      await lifecycle.prune({ before: new Date(Date.now() + 1000), includeChained: true });
      await t.manager.update(Note, 40, { likes: 1 });
      expect(await story(Order, 4)).toEqual(['updated Note 40']);
      expect(await t.dataSource.query("SELECT 1 FROM audit_parents WHERE child_id = '41'")).toEqual([]);
      expect((await t.chain.verifyChain()).valid).toBe(true);
    });
  });
}

onDatabases(DATABASES, 'parents that are declared later', (name) => {
  it('takes in older entries and rows, once the table is there', async () => {
    const db = await createDatabase(name);
    try {
      await withApp(
        db,
        { entities, audit: { entities: [{ entity: Line }, { entity: Note }] } },
        async ({ manager, audit }) => {
          await manager.insert(Order, [{ id: 1 }, { id: 2 }]);
          await manager.insert(Line, { id: 1, order: { id: 1 } });
          await manager.update(Line, 1, { quantity: 2 });
          await manager.update(Line, 1, { order: { id: 2 } });
          await manager.delete(Line, 1);
          await audit.withoutAudit(() => manager.insert(Line, { id: 2, order: { id: 1 } }));
          await manager.insert(Note, { id: 1, line: { id: 2 } });
        },
      );
      const setup = { entities, audit: { entities: FAMILY }, typeorm: { synchronize: false } };
      await expect(startApp(db, setup)).rejects.toThrow('auditMigrations({ parents: true })');
      const typeorm = {
        synchronize: false,
        migrationsRun: true,
        migrations: auditMigrations({ parents: true }),
      };
      await withApp(db, { ...setup, typeorm }, async ({ query }) => {
        expect(told(await query.history(Order, 1, { children: true }))).toEqual([
          'created Order 1',
          'created Line 1',
          'updated Line 1',
          'updated Line 1',
          'created Note 1',
        ]);
        expect(told(await query.history(Order, 2, { children: true }))).toEqual([
          'created Order 2',
          'updated Line 1',
          'deleted Line 1',
        ]);
      });
    } finally {
      await db.drop();
    }
  });
});

it.each([
  [{ parents: ['ordr'] }, 'Did you mean "order"?'],
  [{ parents: ['notes'] }, 'the entity that has the foreign key'],
  [{ parents: ['order'], mask: ['order'] }, 'masked or personal'],
])('refuses %j', async (options, message) => {
  await expect(
    startApp('sqlite', { entities, audit: { entities: [{ entity: Line, ...options }] } }),
  ).rejects.toThrow(message);
});
