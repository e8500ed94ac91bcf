import { Audited } from 'nestjs-audit-chain';
import {
  BaseEntity,
  Column,
  DeleteDateColumn,
  Entity,
  In,
  InsertQueryBuilder,
  PrimaryColumn,
  PrimaryGeneratedColumn,
} from 'typeorm';
import { brief, useApp } from '../../support/app.js';
import { DATABASES } from '../../support/databases.js';

@Entity()
@Audited()
class Post extends BaseEntity {
  @PrimaryGeneratedColumn() id: number;
  @Column({ default: 'draft' }) status: string;
  @Column({ default: 0 }) n: number;
}

@Entity()
@Audited()
class Price {
  @PrimaryColumn() sku: string;
  @Column() price: number;
}

@Entity()
@Audited()
class Tag {
  @PrimaryGeneratedColumn() id: number;
  @Column({ unique: true }) name: string;
  @Column({ default: 0 }) uses: number;
}

@Entity()
@Audited()
class Rating {
  @PrimaryColumn() a: number;
  @PrimaryColumn() b: string;
  @Column() stars: number;
}

@Entity()
@Audited()
class Note {
  @PrimaryGeneratedColumn('uuid') id: string;
  @Column({ default: '' }) text: string;
  @DeleteDateColumn() deletedAt: Date | null;
}

@Entity()
@Audited()
class Big {
  @PrimaryColumn('bigint') id: string;
  @Column() n: number;
}

describe.each(DATABASES)('writes on %s', (name) => {
  const t = useApp(name, { entities: [Post, Price, Tag, Rating, Note, Big] });
  const taken = async () => (await t.take()).map(brief);
  const posts = async (...statuses: string[]) => {
    const saved = await t.manager.save(statuses.map((status) => t.manager.create(Post, { status })));
    await t.take();
    return saved.map(({ id }) => id);
  };
  const builder = () => t.dataSource.createQueryBuilder();

  beforeEach(async () => {
    for (const table of ['post', 'price', 'tag', 'rating', 'note', 'big'])
      await t.manager.query(`DELETE FROM ${table}`);
    await t.take();
  });
  afterEach(async () => expect((await t.chain.verifyChain()).errors).toEqual([]));

  test('save() and remove() give the whole row, the changed fields, and the whole row', async () => {
    const post = await t.manager.save(t.manager.create(Post, { n: 1 }));
    const { id } = post;
    await t.manager.save(Object.assign(post, { n: 2 }));
    await t.manager.save(post);
    await t.manager.remove(post);
    expect(await taken()).toEqual([
      ['created', 'Post', `${id}`, null, { id, status: 'draft', n: 1 }],
      ['updated', 'Post', `${id}`, { n: 1 }, { n: 2 }],
      ['deleted', 'Post', `${id}`, { id, status: 'draft', n: 2 }, null],
    ]);
  });

  test.each([
    ['update()', () => t.manager.update(Post, { status: 'draft' }, { status: 'live' })],
    [
      'a query builder',
      () => builder().update(Post).set({ status: 'live' }).where('status = :s', { s: 'draft' }).execute(),
    ],
    [
      'a builder on the table name',
      () => builder().update('post').set({ status: 'live' }).where({ status: 'draft' }).execute(),
    ],
    [
      "a repository's aliased builder",
      () =>
        t.manager
          .createQueryBuilder(Post, 'p')
          .update()
          .set({ status: 'live' })
          .where('status IN (:...s)', { s: ['draft'] })
          .execute(),
    ],
  ])('%s gives one entry for each matching row', async (_, update) => {
    const [a, , c] = await posts('draft', 'old', 'draft');
    expect((await update()).affected).toBe(2);
    expect((await taken()).sort()).toEqual(
      [a, c].map((id) => ['updated', 'Post', `${id}`, { status: 'draft' }, { status: 'live' }]).sort(),
    );
    expect((await update()).affected).toBe(0);
    expect(await taken()).toEqual([]);
  });

  test('an update that changes nothing gives no entry', async () => {
    const [id] = await posts('draft');
    expect((await t.manager.update(Post, id, { status: 'draft' })).affected).toBe(1);
    expect(await taken()).toEqual([]);
  });

  test('delete() of several ids gives the rows that existed', async () => {
    const ids = await posts('a', 'b');
    expect((await t.manager.delete(Post, [...ids, 999_999])).affected).toBe(2);
    expect((await taken()).sort()).toEqual(
      ids.map((id, at) => ['deleted', 'Post', `${id}`, { id, status: 'ab'[at], n: 0 }, null]).sort(),
    );
  });

  test('a composite key keeps both parts', async () => {
    const rating = await t.manager.save(t.manager.create(Rating, { a: 1, b: 'x,"y', stars: 3 }));
    await t.manager.remove(rating);
    const history = await t.query.history(Rating, { a: 1, b: 'x,"y' });
    expect(history.map(brief)).toEqual([
      ['created', 'Rating', '[1,"x,\\"y"]', null, { a: 1, b: 'x,"y', stars: 3 }],
      ['deleted', 'Rating', '[1,"x,\\"y"]', { a: 1, b: 'x,"y', stars: 3 }, null],
    ]);
  });

  test('neighbouring bigint keys are told apart', async () => {
    const [a, b] = ['9007199254740992', '9007199254740993'];
    await t.manager.insert(Big, [
      { id: a, n: 0 },
      { id: b, n: 0 },
    ]);
    await builder().update(Big).set({ n: 1 }).where(`id = ${b}`).execute();
    expect(await taken()).toEqual([
      ['created', 'Big', a, null, { id: a, n: 0 }],
      ['created', 'Big', b, null, { id: b, n: 0 }],
      ['updated', 'Big', b, { n: 0 }, { n: 1 }],
    ]);
  });

  test('an upsert is created, then updated, then nothing', async () => {
    for (const price of [1, 2, 2]) await t.manager.upsert(Price, { sku: 'a', price }, ['sku']);
    expect(await taken()).toEqual([
      ['created', 'Price', 'a', null, { sku: 'a', price: 1 }],
      ['updated', 'Price', 'a', { price: 1 }, { price: 2 }],
    ]);
  });

  test.each([false, true])(
    'an upsert on a unique column sorts its rows (skipUpdateIfNoValuesChanged: %s)',
    async (skip) => {
      await t.manager.insert(Tag, [
        { name: 'same', uses: 1 },
        { name: 'changed', uses: 1 },
      ]);
      await t.take();
      const rows = [
        { name: 'first', uses: 5 },
        { name: 'same', uses: 1 },
        { name: 'changed', uses: 2 },
        { name: 'last', uses: 6 },
      ];
      await builder()
        .insert()
        .into(Tag)
        .values(rows)
        .orUpdate(['uses'], ['name'], { skipUpdateIfNoValuesChanged: skip })
        .updateEntity(false)
        .execute();
      const id = async (tag: string) => (await t.manager.findOneByOrFail(Tag, { name: tag })).id;
      expect((await taken()).sort()).toEqual(
        [
          ['created', 'Tag', `${await id('first')}`, null, { id: await id('first'), name: 'first', uses: 5 }],
          ['created', 'Tag', `${await id('last')}`, null, { id: await id('last'), name: 'last', uses: 6 }],
          ['updated', 'Tag', `${await id('changed')}`, { uses: 1 }, { uses: 2 }],
        ].sort(),
      );
    },
  );

  test('orIgnore() records only the new row', async () => {
    await t.manager.insert(Price, { sku: 'a', price: 1 });
    await t.manager.insert(Tag, { name: 'a' });
    await t.take();
    await builder()
      .insert()
      .into(Price)
      .values([
        { sku: 'a', price: 9 },
        { sku: 'b', price: 2 },
      ])
      .orIgnore()
      .execute();
    await builder()
      .insert()
      .into(Tag)
      .values([{ name: 'a' }, { name: 'b' }])
      .orIgnore()
      .updateEntity(false)
      .execute();
    await builder().insert().into(Price).values({ sku: 'a', price: 9 }).orIgnore().execute();
    const { id } = await t.manager.findOneByOrFail(Tag, { name: 'b' });
    expect(await taken()).toEqual([
      ['created', 'Price', 'b', null, { sku: 'b', price: 2 }],
      ['created', 'Tag', `${id}`, null, { id, name: 'b', uses: 0 }],
    ]);
  });

  test.each([
    ['insert([...])', () => t.manager.insert(Post, [{ n: 1 }, { n: 2 }])],
    [
      'updateEntity(false)',
      () =>
        builder()
          .insert()
          .into(Post)
          .values([{ n: 1 }, { n: 2 }])
          .updateEntity(false)
          .execute(),
    ],
    [
      'values that are expressions',
      () =>
        builder()
          .insert()
          .into(Post)
          .values([{ n: () => '0 + 1' }, { n: () => '1 + 1' }])
          .execute(),
    ],
  ])('%s records real ids and database defaults', async (_, insert) => {
    await insert();
    const rows = await t.manager.find(Post, { order: { id: 'ASC' } });
    expect(rows.map(({ n }) => n)).toEqual([1, 2]);
    expect(await taken()).toEqual(
      rows.map(({ id, n }) => ['created', 'Post', `${id}`, null, { id, n, status: 'draft' }]),
    );
  });

  // TypeORM 0.3 has no such method.
  const ifSupported = 'valuesFromSelect' in InsertQueryBuilder.prototype ? test : test.skip;
  ifSupported('an insert from a select records real ids and database defaults', async () => {
    await posts('there before');
    await t.manager.insert(Price, [
      { sku: 'a', price: 7 },
      { sku: 'b', price: 8 },
    ]);
    await t.take();
    await builder()
      .insert()
      .into(Post, ['n'])
      .valuesFromSelect((select) => select.select('p.price').from(Price, 'p'))
      .execute();
    const rows = await t.manager.find(Post, { where: { n: In([7, 8]) }, order: { id: 'ASC' } });
    expect(rows).toHaveLength(2);
    expect(await taken()).toEqual(
      rows.map(({ id, n }) => ['created', 'Post', `${id}`, null, { id, n, status: 'draft' }]),
    );
  });

  test('increments and expressions record the numbers', async () => {
    const [id] = await posts('draft');
    await t.manager.increment(Post, { id }, 'n', 5);
    await t.manager.decrement(Post, { id }, 'n', 1);
    await t.manager.update(Post, id, { n: () => 'n + 1' });
    expect((await t.take()).map((entry) => [entry.oldValues, entry.newValues])).toEqual([
      [{ n: 0 }, { n: 5 }],
      [{ n: 5 }, { n: 4 }],
      [{ n: 4 }, { n: 5 }],
    ]);
  });

  test('soft deletes and restores are named as such', async () => {
    const note = await t.manager.save(t.manager.create(Note, { text: 'x' }));
    await t.manager.softRemove(note);
    await t.manager.recover(note);
    await t.manager.softDelete(Note, note.id);
    await t.manager.restore(Note, note.id);
    const entries = await t.take();
    expect(entries.map(({ event }) => event)).toEqual([
      'created',
      'soft_deleted',
      'restored',
      'soft_deleted',
      'restored',
    ]);
    expect(new Set(entries.map(({ entityId }) => entityId))).toEqual(new Set([note.id]));
    expect(entries[1]).toMatchObject({
      oldValues: { deletedAt: null },
      newValues: { deletedAt: expect.stringMatching(/^\d{4}-.*Z$/) },
    });
  });

  test.each([
    ['listeners: false', (post: Post) => t.manager.save(post, { listeners: false })],
    ['transaction: false', (post: Post) => t.manager.save(post, { transaction: false })],
    ['reload: false', (post: Post) => t.manager.save(post, { reload: false })],
    ['BaseEntity.save()', (post: Post) => post.save()],
  ])('save() with %s is recorded', async (_, save) => {
    await save(t.manager.create(Post, { n: 3 }));
    expect(await t.take()).toMatchObject([{ event: 'created', newValues: { n: 3 } }]);
  });

  test('clear() records every row as deleted', async () => {
    await t.manager.insert(Price, [
      { sku: 'a', price: 1 },
      { sku: 'b', price: 2 },
    ]);
    await t.take();
    await t.manager.clear(Price);
    expect(await t.manager.count(Price)).toBe(0);
    expect(await taken()).toEqual([
      ['deleted', 'Price', 'a', { sku: 'a', price: 1 }, null],
      ['deleted', 'Price', 'b', { sku: 'b', price: 2 }, null],
    ]);
  });

  test('a change of the primary key is one entry, found under both keys', async () => {
    await t.manager.insert(Price, { sku: 'before', price: 1 });
    await t.take();
    await t.manager.update(Price, { sku: 'before' }, { sku: 'after' });
    const entries = await t.take();
    expect(entries).toMatchObject([
      {
        event: 'updated',
        entityId: 'after',
        formerEntityId: 'before',
        oldValues: { sku: 'before' },
        newValues: { sku: 'after' },
      },
    ]);
    for (const key of ['before', 'after']) {
      expect((await t.query.history(Price, key)).map(({ id }) => id)).toContain(entries[0].id);
    }
  });

  test('keys that an expression moves are followed', async () => {
    await t.manager.insert(Rating, [
      { a: 1, b: 'x', stars: 1 },
      { a: 2, b: 'x', stars: 2 },
    ]);
    await t.take();
    await t.manager.update(Rating, { b: 'x' }, { a: () => 'a + 10' });
    expect((await t.take()).map((entry) => [entry.formerEntityId, entry.entityId]).sort()).toEqual([
      ['[1,"x"]', '[11,"x"]'],
      ['[2,"x"]', '[12,"x"]'],
    ]);
  });

  test('a row from before auditing began has its old values in the entry', async () => {
    await t.unrecorded("INSERT INTO price (sku, price) VALUES ('old', 4)");
    await t.manager.save(Price, { sku: 'old', price: 5 });
    expect(await taken()).toEqual([['updated', 'Price', 'old', { price: 4 }, { price: 5 }]]);
  });

  test('a statement with thousands of rows records each once', async () => {
    const rows = Array.from({ length: 2600 }, (_, at) => ({ sku: `bulk ${at}`, price: at }));
    const before = (await t.chain.verifyChain()).checked;
    await t.manager.insert(Price, rows);
    expect(
      (
        await builder()
          .update(Price)
          .set({ price: () => 'price + 1' })
          .execute()
      ).affected,
    ).toBe(2600);
    expect((await builder().delete().from(Price).execute()).affected).toBe(2600);
    expect((await t.chain.verifyChain()).checked - before).toBe(3 * 2600);
    expect((await t.query.history(Price, 'bulk 2345')).map(brief)).toEqual([
      ['created', 'Price', 'bulk 2345', null, { sku: 'bulk 2345', price: 2345 }],
      ['updated', 'Price', 'bulk 2345', { price: 2345 }, { price: 2346 }],
      ['deleted', 'Price', 'bulk 2345', { sku: 'bulk 2345', price: 2346 }, null],
    ]);
  });
});
