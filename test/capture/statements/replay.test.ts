import fc from 'fast-check';
import { Audited } from 'nestjs-audit-chain';
import type { AuditEntry } from 'nestjs-audit-chain';
import {
  Column,
  DeleteDateColumn,
  Entity,
  JoinTable,
  LessThan,
  ManyToMany,
  ManyToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  QueryFailedError,
} from 'typeorm';
import type { EntityManager } from 'typeorm';
import { useApp, withApp } from '../../support/app.js';
import type { TestApp } from '../../support/app.js';
import { DATABASES, createDatabase, withConnection } from '../../support/databases.js';

@Entity()
@Audited()
class Shelf {
  @PrimaryColumn() id: number;
  @Column({ default: 0 }) n: number;
}

@Entity()
@Audited()
class Book {
  @PrimaryColumn() id: number;
  @Column({ default: 0 }) n: number;
  @Column('varchar', { nullable: true }) title: string | null;
  @Column('int', { nullable: true }) shelfId: number | null;
  @ManyToOne(() => Shelf, { onDelete: 'CASCADE', onUpdate: 'CASCADE' }) shelf: Shelf;
  @ManyToMany(() => Shelf, { onDelete: 'CASCADE' }) @JoinTable({ name: 'wish' }) wished: Shelf[];
  @DeleteDateColumn() goneAt: Date | null;
}

@Entity()
@Audited()
class Loan {
  @PrimaryGeneratedColumn() id: number;
  @Column({ unique: true }) slip: number;
  @Column({ default: 0 }) n: number;
  @Column('int', { nullable: true }) bookId: number | null;
  @ManyToOne(() => Book, { onDelete: 'SET NULL', onUpdate: 'CASCADE' }) book: Book;
}

const entities = [Shelf, Book, Loan];

interface Input {
  a: number;
  b: number;
  n: number;
  title: string | null;
}

const OPERATIONS: Record<string, (m: EntityManager, input: Input) => Promise<unknown>> = {
  saveShelf: (m, { a, n }) => m.save(Shelf, { id: a, n }),
  saveBook: (m, { a, b, n, title }) => m.save(Book, { id: a, n, title, shelfId: b }),
  saveWishes: (m, { a, b, n }) => m.save(Book, { id: a, wished: [...new Set([b, n])].map((id) => ({ id })) }),
  addWish: (m, { a, b }) => m.createQueryBuilder().relation(Book, 'wished').of(a).add(b),
  insertBooks: (m, { a, b, title }) => m.insert(Book, [{ id: a, title }, { id: b + 10 }]),
  insertLoan: (m, { a, b }) => m.insert(Loan, { slip: a, bookId: b }),
  ignoreShelves: (m, { a, b }) =>
    m
      .createQueryBuilder()
      .insert()
      .into(Shelf)
      .values([{ id: a }, { id: b }])
      .orIgnore()
      .execute(),
  ignoreLoans: (m, { a, b }) =>
    m
      .createQueryBuilder()
      .insert()
      .into(Loan)
      .values([{ slip: a }, { slip: b }])
      .orIgnore()
      .updateEntity(false)
      .execute(),
  upsertShelves: (m, { a, b, n }) =>
    m.upsert(
      Shelf,
      [
        { id: a, n },
        { id: b, n: n + 1 },
      ],
      ['id'],
    ),
  upsertLoans: (m, { a, b, n }) =>
    m
      .createQueryBuilder()
      .insert()
      .into(Loan)
      .values([
        { slip: a, n },
        { slip: b, n },
      ])
      .orUpdate(['n'], ['slip'])
      .updateEntity(false)
      .execute(),
  updateBooks: (m, { n, title }) => m.update(Book, { n: LessThan(n) }, { title }),
  increment: (m, { a }) => m.increment(Book, { id: LessThan(a) }, 'n', 1),
  moveShelf: (m, { a, b }) => m.update(Shelf, a, { id: b + 20 }),
  moveBook: (m, { a }) => m.update(Book, a, { id: () => 'id + 30' }),
  softDelete: (m, { a }) => m.softDelete(Book, { id: LessThan(a) }),
  restore: (m, { a }) => m.restore(Book, a),
  deleteShelves: (m, { a, b }) => m.delete(Shelf, [a, b]),
  removeBook: async (m, { a }) => m.remove(await m.findBy(Book, { id: a })),
  deleteLoans: (m, { n }) => m.delete(Loan, { n }),
};

type Step = { operation: string; input: Input } | { steps: Step[]; commits: boolean };

const small = fc.integer({ min: 1, max: 4 });
const title = fc.constantFrom(null, '', 'a', 'A', "it's \\ :x ? $1", 'é');
const { step } = fc.letrec<{ step: Step }>((tie) => ({
  step: fc.oneof(
    { maxDepth: 3 },
    {
      weight: 5,
      arbitrary: fc.record({
        operation: fc.constantFrom(...Object.keys(OPERATIONS)),
        input: fc.record({ a: small, b: small, n: small, title }),
      }),
    },
    {
      weight: 1,
      arbitrary: fc.record({ steps: fc.array(tie('step'), { maxLength: 5 }), commits: fc.boolean() }),
    },
  ),
}));
const script = fc.array(step, { minLength: 10, maxLength: 25 });
const UNDO = new Error('undo');

/** Plays the steps, and notes what each returned or threw. A refused statement ends its transaction. */
async function play(manager: EntityManager, steps: Step[], results: unknown[] = [], nested = false) {
  for (const next of steps) {
    try {
      if ('operation' in next) results.push(await OPERATIONS[next.operation](manager, next.input));
      else
        await manager.transaction((inner) =>
          play(inner, next.steps, results, true).then(() => (next.commits ? 0 : Promise.reject(UNDO))),
        );
    } catch (error) {
      if (error !== UNDO && !(error instanceof QueryFailedError)) throw error;
      results.push(error.message.replace(/audit_test_\w+/g, ''));
      if (nested && 'operation' in next) throw UNDO;
    }
  }
  return results;
}

async function empty(manager: EntityManager) {
  for (const table of ['wish', 'loan', 'book', 'shelf']) await manager.query(`DELETE FROM ${table}`);
}

const seed = (manager: EntityManager) =>
  manager.insert(Shelf, [{ id: 1 }, { id: 2 }, { id: 3 }]).then(() =>
    manager.insert(Book, [
      { id: 1, shelfId: 1 },
      { id: 2, shelfId: 2 },
    ]),
  );

async function tables({ manager }: Pick<TestApp, 'manager'>) {
  const rows: Record<string, unknown> = {};
  for (const entity of entities) {
    for (const row of await manager.find<any>(entity, { withDeleted: true }))
      rows[`${entity.name} ${row.id}`] = JSON.parse(JSON.stringify(row));
  }
  const wishes = (await manager.query('SELECT * FROM wish')).map(
    (row: any) => `${row.bookId} ${row.shelfId}`,
  );
  return { rows, wishes: wishes.sort() };
}

/** The tables according to the trail. Every old value must be what the entries before it left. */
function replay(entries: AuditEntry[]) {
  const rows: Record<string, any> = {};
  let wishes: string[] = [];
  for (const { event, entityType, entityId, formerEntityId, oldValues, newValues } of entries) {
    const [key, formerKey] = [entityId, formerEntityId ?? entityId].map((id) => `${entityType} ${id}`);
    const pairs = (values: any) => values.wished.map((shelf: number) => `${entityId} ${shelf}`);
    if (event === 'linked') wishes.push(...pairs(newValues));
    else if (event === 'unlinked') {
      expect(wishes).toEqual(expect.arrayContaining(pairs(oldValues)));
      wishes = wishes.filter((pair) => !pairs(oldValues).includes(pair));
    } else {
      const before = rows[formerKey];
      if (event === 'created') expect(before).toBeUndefined();
      else if (event === 'deleted') expect(oldValues).toEqual(before);
      else expect(before).toMatchObject(oldValues!);
      delete rows[formerKey];
      if (newValues) rows[key] = { ...before, ...newValues };
      if (entityType === 'Book' && formerEntityId)
        wishes = wishes.map((pair) => pair.replace(new RegExp(`^${formerEntityId} `), `${entityId} `));
    }
  }
  return { rows, wishes: wishes.sort() };
}

const RUNS = { seed: 20_260_101, numRuns: Number(process.env.AUDIT_TEST_RUNS ?? 40), endOnFailure: true };

describe.each(DATABASES)('random operations, nested transactions and rollbacks on %s', (name) => {
  const t = useApp(name, { entities });

  test('replaying the trail reproduces the tables, and the chain verifies', async () => {
    const property = fc.asyncProperty(script, async (steps) => {
      await empty(t.manager);
      await t.take();
      await seed(t.manager);
      await play(t.manager, steps);
      expect(replay(await t.take())).toEqual(await tables(t));
    });
    await fc.assert(property, RUNS);
    expect(await t.chain.verifyChain()).toMatchObject({ valid: true, waiting: 0 });
  }, 600_000);

  test('every result, error and row is what it is without the module', async () => {
    // MySQL's status flags say that a transaction is open, which with the module one is.
    const unflagged = (key: string, value: unknown) => (key === 'serverStatus' ? undefined : value);
    const comparable = (value: unknown) =>
      JSON.parse(JSON.stringify(value, unflagged).replace(/\d{4}-\d\d-\d\d[T ][\d:.]+Z?/g, 'a time'));
    const bare = await createDatabase(name);
    await withConnection({ ...bare.options, entities, synchronize: true }, (plain) =>
      withApp(name, { entities }, (audited) => {
        const property = fc.asyncProperty(script, async (steps) => {
          const outcome = async ({ manager }: Pick<TestApp, 'manager'>) => {
            await empty(manager);
            await seed(manager);
            return comparable([await play(manager, steps), await tables({ manager })]);
          };
          expect(await outcome(audited)).toEqual(await outcome(plain));
        });
        return fc.assert(property, RUNS);
      }),
    ).finally(bare.drop);
  }, 600_000);
});
