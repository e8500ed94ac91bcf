import { Controller, Inject, Post } from '@nestjs/common';
import {
  Column,
  DataSource,
  DeleteDateColumn,
  Entity,
  JoinTable,
  ManyToMany,
  ManyToOne,
  PrimaryColumn,
} from 'typeorm';
import { Audited, AuditInputError, AuditReasonRequiredError, type AuditEntry } from '../../lib/index.js';
import { useApp, withApp } from '../support/app.js';
import { DATABASES, onDatabases } from '../support/databases.js';

@Entity('folders')
@Audited()
class Folder {
  @PrimaryColumn('int') id!: number;
}

@Entity('notes')
@Audited({ customLogger: (_, { newValues }) => ({ newValues }) })
class Note {
  @PrimaryColumn('int') id!: number;
}

@Entity('doses')
@Audited({ requireReason: ['update', 'delete'], exclude: ['seen'] })
class Dose {
  @PrimaryColumn('int') id!: number;
  @Column('int', { default: 1 }) amount!: number;
  @Column('int', { default: 0 }) seen!: number;
  @DeleteDateColumn() deletedAt!: Date | null;
  @ManyToOne(() => Folder, { onDelete: 'CASCADE' }) folder!: Folder | null;
  @ManyToMany(() => Note) @JoinTable() notes!: Note[];
}

@Entity('batches')
@Audited({ requireReason: true })
class Batch {
  @PrimaryColumn('int') id!: number;
}

const entities = [Folder, Note, Dose, Batch];
const reasons = (entries: AuditEntry[]) => entries.map(({ event, meta }) => [event, meta?.reason]);

for (const capture of ['orm', 'database'] as const) {
  onDatabases(DATABASES, `reasons, captured by the ${capture},`, (name) => {
    const t = useApp(name, { entities, audit: { capture } });

    it('stores the innermost reason, and lets the one of the caller win', async () => {
      const result = await t.audit.run({ reason: 'outer' }, async () => {
        await t.manager.insert(Folder, { id: 1 });
        await t.audit.because('Ticket 4711', () => t.manager.insert(Folder, { id: 2 }));
        await t.audit.run({ reason: null }, () => t.manager.insert(Folder, { id: 3 }));
        await t.audit.record(null, 'own', { meta: { reason: 'mine' } });
        await t.audit.record(null, 'lent', { meta: { reason: undefined } });
        return t.audit.because('any', () => 7);
      });
      expect(result).toBe(7);
      expect(reasons(await t.take())).toEqual([
        ['created', 'outer'],
        ['created', 'Ticket 4711'],
        ['created', undefined],
        ['own', 'mine'],
        ['lent', 'outer'],
      ]);
      expect(() => t.audit.because(' ', () => 1)).toThrow(AuditInputError);
    });

    it('keeps the reason when a custom logger leaves meta out', async () => {
      await t.audit.because('Asked for', () => t.manager.insert(Note, { id: 1 }));
      expect((await t.take()).map(({ meta }) => meta)).toEqual([{ reason: 'Asked for' }]);
    });

    it('refuses every kind of write that has no reason, and leaves the transaction usable', async () => {
      await t.manager.insert(Dose, { id: 1, folder: { id: 1 } });
      await t.take();
      await t.dataSource.transaction(async (manager) => {
        for (const write of [
          () => manager.insert(Batch, { id: 1 }),
          () => manager.save(Dose, { id: 1, amount: 2 }),
          () => manager.increment(Dose, { id: 1 }, 'amount', 1),
          () => manager.upsert(Dose, { id: 1, amount: 2 }, ['id']),
          () => manager.createQueryBuilder().update('doses').set({ amount: 2 }).execute(),
          () => manager.createQueryBuilder().relation(Dose, 'notes').of(1).add(1),
          () => manager.softDelete(Dose, 1),
          () => manager.restore(Dose, 1),
          () => manager.delete(Dose, 1),
          () => manager.delete(Folder, 1),
          () => manager.clear(Batch),
        ]) {
          await expect(write()).rejects.toThrow(AuditReasonRequiredError);
        }
        await manager.update(Dose, 1, { seen: 5 });
      });
      expect(await t.manager.find(Dose)).toMatchObject([{ amount: 1, seen: 5 }]);
      expect(await t.take()).toEqual([]);
      expect(t.manager.createQueryBuilder().delete().from(Dose).getSql()).toMatch(/^DELETE/);

      await t.audit.because('Corrected', () => t.manager.update(Dose, 1, { amount: 2 }));
      await t.audit.withoutAudit(() => t.manager.update(Dose, 1, { amount: 3 }));
      expect(reasons(await t.take())).toEqual([['updated', 'Corrected']]);
    });

    it('holds restore() to it', async () => {
      await t.audit.because('Made', () => t.manager.insert(Batch, { id: 5 }));
      await t.audit.because('Gone', () => t.manager.delete(Batch, 5));
      const [created] = await t.take();
      await expect(t.query.restore(Batch, 5, created!)).rejects.toThrow(AuditReasonRequiredError);
      await t.audit.because('Back', () => t.query.restore(Batch, 5, created!));
      expect(reasons(await t.take())).toEqual([['created', 'Back']]);
    });

    if (capture === 'orm') return;

    it("refuses the application's raw SQL, and not what only mentions the table", async () => {
      for (const text of [
        'UPDATE doses SET amount = 9',
        '/* tidy */ delete\nfrom doses where id = 1',
        'INSERT INTO batches (id) VALUES (9)',
        'WITH old AS (SELECT 1 AS id) DELETE FROM folders WHERE id IN (SELECT id FROM old)',
        'INSERT INTO doses (id) VALUES (1) ON CONFLICT (id) DO UPDATE SET amount = 9',
        'SELECT 1; TRUNCATE TABLE batches',
      ]) {
        await expect(t.manager.query(text)).rejects.toThrow(AuditReasonRequiredError);
      }
      await t.manager.query("INSERT INTO folders (id) SELECT 70 + id FROM doses WHERE 'update doses' <> ''");
      await t.audit.because('By hand', () => t.manager.query('UPDATE doses SET amount = 9'));
      expect(reasons(await t.take())).toEqual([
        ['created', undefined],
        ['updated', 'By hand'],
      ]);
    });
  });
}

it("reads a request's reason, and answers 400 to one that gives none", async () => {
  @Controller()
  class Batches {
    constructor(@Inject(DataSource) private readonly dataSource: DataSource) {}

    @Post()
    async make() {
      await this.dataSource.manager.insert(Batch, { id: 1 });
    }
  }
  const audit = { reason: ({ headers }: { headers: Record<string, string> }) => headers['x-reason'] };
  await withApp('sqlite', { entities, audit, http: 'express', controllers: [Batches] }, async (t) => {
    const post = (reason: string) => fetch(t.url, { method: 'POST', headers: { 'x-reason': reason } });
    const refused = await post('');
    expect([refused.status, await refused.text()]).toEqual([
      400,
      expect.stringContaining('A reason is required'),
    ]);
    expect((await post('Recall 12')).status).toBe(201);
    expect(reasons(await t.take())).toEqual([['created', 'Recall 12']]);
  });
});
