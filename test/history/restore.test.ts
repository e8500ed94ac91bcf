import { AuditRestoreError, Audited } from 'nestjs-audit-chain';
import { Column, CreateDateColumn, Entity, PrimaryColumn, PrimaryGeneratedColumn } from 'typeorm';
import { brief, useApp, withApp } from '../support/app.js';
import { DATABASES, onDatabases } from '../support/databases.js';
import { Account, Dog, Order, Pet, Product, Rating, Tag, entities, moment } from '../query/shop.js';

const TYPES = {
  sqlite: { json: 'simple-json', instant: 'datetime', binary: 'blob', enum: 'simple-enum' },
  postgres: { json: 'jsonb', instant: 'timestamp', binary: 'bytea', enum: 'enum' },
  mariadb: { json: 'json', instant: 'datetime', binary: 'blob', enum: 'enum' },
} as const;

class Address {
  @Column({ default: '' }) city: string;
}

describe.each(DATABASES)('restore on %s', (name) => {
  const types = TYPES[name];
  // TypeORM's mysql driver cannot create a generated column on MariaDB.
  const generated =
    name === 'mariadb' ? {} : ({ asExpression: 'fixed + 1', generatedType: 'STORED' } as const);
  const wrapped = { to: (text?: string) => text && `(${text})`, from: (text?: string) => text?.slice(1, -1) };

  @Entity('things')
  @Audited()
  class Thing {
    @PrimaryGeneratedColumn() id: number;
    @Column({ default: true }) flag: boolean;
    @Column('varchar', { nullable: true }) text: string | null;
    @Column('decimal', { precision: 10, scale: 2, nullable: true }) price: string | null;
    @Column('bigint', { nullable: true }) big: string | null;
    @Column('double precision', { nullable: true }) ratio: number | null;
    @Column(types.json, { nullable: true }) data: any;
    @Column(types.instant, { precision: 3, nullable: true }) at: Date | null;
    @Column('date', { nullable: true }) day: string | null;
    @Column('time', { nullable: true }) hour: string | null;
    @Column(types.binary, { nullable: true }) file: Buffer | null;
    @Column('simple-array', { nullable: true }) list: string[] | null;
    @Column({ type: types.enum, enum: ['2', '1'], nullable: true }) choice: string | null;
    @Column('varchar', { nullable: true, transformer: wrapped }) cipher: string | null;
    @Column({ default: 0, update: false }) fixed: number;
    @Column({ ...generated, insert: false, update: false, nullable: true }) next: number;
    @Column(() => Address) billing: Address;
  }

  @Entity('readings')
  @Audited()
  class Reading {
    @PrimaryColumn() sensor: number;
    @CreateDateColumn({ primary: true }) at: Date;
    @Column() level: number;
  }

  const typeorm = name === 'mariadb' ? { charset: 'utf8mb4', timezone: '+05:30' } : {};
  const t = useApp(name, { entities: [...entities, Thing, Reading], typeorm });
  beforeAll(() =>
    t.manager.insert(
      Tag,
      [1, 2, 3, 4].map((id) => ({ id })),
    ),
  );
  afterEach(async () => expect((await t.chain.verifyChain()).errors).toEqual([]));

  test('writes the fields that differ, and is recorded', async () => {
    const { id } = await t.manager.save(Order, { status: 'new', total: 1, token: 'one' });
    const at = await moment();
    await t.manager.update(Order, id, { status: 'paid', token: 'two', views: 7 });
    await t.take();
    expect(await t.audit.run({ userId: 'u' }, () => t.query.restore(Order, id, at))).toEqual({
      action: 'updated',
      entityId: String(id),
      restored: ['status'],
      skipped: { views: 'excluded', token: 'masked' },
      missingLinks: {},
    });
    expect(await t.manager.findOneBy(Order, { id })).toMatchObject({
      status: 'new',
      token: 'two',
      views: 7,
      version: 3,
    });
    expect(await t.take()).toMatchObject([
      {
        event: 'updated',
        userId: 'u',
        oldValues: { status: 'paid' },
        newValues: { status: 'new' },
        context: { restoredTo: at.toISOString() },
      },
    ]);
    expect(await t.query.restore(Order, id, at)).toMatchObject({ action: 'unchanged', restored: [] });
    expect(await t.take()).toEqual([]);
  });

  test('gives every type its stored value back, into a live row and into a deleted one', async () => {
    const values = {
      flag: false,
      text: `it's a flag = "q" \\ ? :x $1 😀`,
      price: '44.10',
      big: '9007199254740993',
      ratio: 0.1,
      data: { a: [1, null, "x'\\"] },
      at: new Date('2024-07-31T01:30:59.999Z'),
      day: '2024-02-29',
      hour: '13:14:15',
      list: ['x', 'y'],
      choice: '1',
      cipher: 'plain',
      billing: { city: 'Graz' },
    };
    const { id } = await t.manager.save(t.manager.create(Thing, values));
    const stored = () => t.dataSource.query(`SELECT * FROM things WHERE id = ${id}`);
    const original = await stored();
    const at = await moment();
    const emptied = Object.fromEntries(Object.keys(values).map((key) => [key, null]));
    await t.manager.update(Thing, id, { ...emptied, flag: true, billing: { city: '' } });
    const empty = await moment();
    const emptyRow = await stored();
    expect(await t.query.restore(Thing, id, at)).toMatchObject({ action: 'updated', skipped: {} });
    expect(await stored()).toEqual(original);
    await t.query.restore(Thing, id, empty);
    expect(await stored()).toEqual(emptyRow);
    await t.manager.delete(Thing, id);
    await t.take();
    expect(await t.query.restore(Thing, id, at)).toMatchObject({ action: 'created' });
    expect(await stored()).toEqual(original);
    expect((await t.take()).map(brief)).toEqual([
      ['created', 'Thing', String(id), null, await t.query.snapshot(Thing, id, at)],
    ]);
    expect((await t.manager.save(t.manager.create(Thing, {}))).id).toBeGreaterThan(id);
  });

  test('leaves binary content and read-only columns alone, and says so', async () => {
    const { id } = await t.manager.save(t.manager.create(Thing, { file: Buffer.from([1]) }));
    const at = await moment();
    await t.manager.update(Thing, id, { file: Buffer.from([2]) });
    await t.dataSource.query(
      `UPDATE things SET fixed = 5${name === 'mariadb' ? ', next = 6' : ''} WHERE id = ${id}`,
    );
    expect((await t.query.restore(Thing, id, at)).skipped).toEqual({
      file: 'binary',
      fixed: 'read_only',
      next: 'read_only',
    });
    expect((await t.manager.findOneByOrFail(Thing, { id })).file).toEqual(Buffer.from([2]));
    await t.query.restore(Thing, id, at, { values: { file: Buffer.from([0, 255]) } });
    expect((await t.manager.findOneByOrFail(Thing, { id })).file).toEqual(Buffer.from([0, 255]));
  });

  test('never writes a value that has a marker inside it', async () => {
    const { id } = await t.manager.save(Order, { data: { user: 'a', password: 'one' } });
    const at = await moment();
    await t.manager.update(Order, id, { data: { user: 'b', password: 'two' } });
    expect((await t.query.restore(Order, id, at)).skipped).toMatchObject({ data: 'masked' });
    expect((await t.manager.findOneByOrFail(Order, { id })).data).toEqual({ user: 'b', password: 'two' });
  });

  test('needs a value for a required field that the trail does not hold', async () => {
    const { id } = await t.manager.save(Account, { login: 'l', password: 'one' });
    const at = await moment();
    await t.manager.delete(Account, id);
    await expect(t.query.restore(Account, id, at)).rejects.toThrow(/without "password" \(masked\)/);
    await expect(t.query.restore(Account, id, at, { values: { pasword: 'x' } })).rejects.toThrow(
      'Did you mean "password"?',
    );
    expect(await t.manager.countBy(Account, { id })).toBe(0);
    expect(await t.query.restore(Account, id, at, { values: { password: 'two' } })).toMatchObject({
      action: 'created',
    });
    expect(await t.manager.findOneBy(Account, { id })).toEqual({ id, login: 'l', password: '<two>' });
  });

  test('puts links back, except to records that are gone', async () => {
    const { id } = await t.manager.save(Order, { tags: [{ id: 1 }, { id: 2 }, { id: 4 }] });
    const at = await moment();
    await t.manager.save(Order, { id, tags: [{ id: 2 }, { id: 3 }] });
    await t.manager.delete(Tag, 4);
    await t.take();
    expect(await t.query.restore(Order, id, at)).toMatchObject({
      restored: ['tags'],
      missingLinks: { tags: [4] },
    });
    expect((await t.take()).map(brief)).toEqual([
      ['unlinked', 'Order', String(id), { tags: [3] }, null],
      ['linked', 'Order', String(id), null, { tags: [1] }],
    ]);
    expect(await t.query.findDrift(Order)).toEqual([]);
  });

  test.each(['remove', 'delete'])(
    'undoes %s() with its links, from the entry of the deletion',
    async (way) => {
      const { id } = await t.manager.save(Order, { total: 3, tags: [{ id: 1 }, { id: 2 }] });
      const load = () =>
        t.manager.findOneOrFail(Order, {
          where: { id },
          relations: { tags: true },
          order: { tags: { id: 'ASC' } },
        });
      await (way === 'remove' ? t.manager.remove(await load()) : t.manager.delete(Order, id));
      const [before] = (await t.query.find({ entityType: Order, entityId: id, event: 'deleted' })).items;
      await t.query.restore(Order, id, { before: before! });
      expect(await load()).toMatchObject({ total: 3, tags: [{ id: 1 }, { id: 2 }] });
    },
  );

  test('undoes a soft delete', async () => {
    const { id } = await t.manager.save(Order, {});
    const at = await moment();
    await t.manager.softDelete(Order, id);
    await t.take();
    await t.query.restore(Order, id, at);
    expect(await t.manager.countBy(Order, { id })).toBe(1);
    expect(await t.take()).toMatchObject([{ event: 'restored' }]);
  });

  test('gives a row its old key back, with what cascades from it, unless the key is taken', async () => {
    await t.manager.insert(Product, { sku: 'the price 1', price: 1 });
    const at = await moment();
    await t.manager.update(Product, 'the price 1', { sku: 'the price 2', price: 2 });
    await t.manager.insert(Rating, { shop: 's', n: 1, stars: 1, product: { sku: 'the price 2' } });
    await t.manager.insert(Product, { sku: 'the price 1', price: 9 });
    await expect(t.query.restore(Product, 'the price 1', at)).rejects.toThrow(
      'now belongs to another record',
    );
    await t.manager.delete(Product, 'the price 1');
    await t.take();
    expect(await t.query.restore(Product, 'the price 1', at)).toMatchObject({
      action: 'updated',
      entityId: 'the price 1',
    });
    expect(await t.manager.find(Product)).toEqual([{ sku: 'the price 1', price: 1, title: '' }]);
    expect((await t.take()).map(({ entityType }) => entityType).sort()).toEqual(['Product', 'Rating']);
  });

  test('restores a composite key, a foreign key, a time in a key and a subclass', async () => {
    await t.manager.insert(Product, { sku: 'f' });
    const key = { shop: 'c', n: 2 };
    await t.manager.insert(Rating, { ...key, stars: 1, product: { sku: 'f' } });
    const { id } = await t.manager.save(t.manager.create(Dog, { name: 'Rex', tricks: 2 }));
    await t.manager.insert(Reading, { sensor: 1, level: 1, at: new Date('2024-01-01T00:00:00Z') });
    const reading = (await t.take()).at(-1)!;
    const at = await moment();
    await t.manager.update(Rating, key, { product: null });
    await t.manager.update(Reading, { sensor: 1 }, { level: 2 });
    await t.manager.delete(Pet, id);
    await t.query.restore(Rating, key, at);
    await t.query.restore(Pet, id, at);
    await t.query.restore(Reading, reading.entityId, at);
    expect(await t.manager.findOne(Rating, { where: key, relations: { product: true } })).toMatchObject({
      product: { sku: 'f' },
    });
    expect(await t.manager.findOneBy(Dog, { id })).toMatchObject({ name: 'Rex', tricks: 2 });
    expect(await t.manager.find(Reading)).toMatchObject([{ level: 1 }]);
    await t.unrecorded('INSERT INTO readings (sensor, level) VALUES (2, 1)');
    expect(await t.query.baseline(Reading)).toEqual({ recorded: 1 });
    expect(await t.query.findDrift(Reading)).toEqual([]);
  });

  test('shares the fate of the surrounding transaction, whose own changes it sees', async () => {
    await t.manager.insert(Product, { sku: 't', price: 1 });
    const at = await moment();
    await t.take();
    const attempt = t.dataSource.transaction(async (manager) => {
      await manager.update(Product, 't', { sku: 't2', price: 2 });
      expect(await t.query.restore(Product, 't2', at)).toMatchObject({ action: 'updated', entityId: 't' });
      await manager.delete(Product, 't');
      expect(await t.query.restore(Product, 't', at)).toMatchObject({ action: 'created' });
      throw new Error('undo');
    });
    await expect(attempt).rejects.toThrow('undo');
    expect(await t.take()).toEqual([]);
  });

  test('changes nothing if the database refuses the old values', async () => {
    await t.manager.insert(Product, { sku: 'parent' });
    await t.manager.insert(Rating, { shop: 'o', n: 1, stars: 1, product: { sku: 'parent' } });
    const at = await moment();
    await t.manager.delete(Rating, { shop: 'o', n: 1 });
    await t.manager.delete(Product, 'parent');
    await t.take();
    await expect(t.query.restore(Rating, ['o', 1], at)).rejects.toThrow(/foreign key/i);
    expect(await t.take()).toEqual([]);
  });

  test('refuses a point at which the record did not exist, or that the trail does not reach', async () => {
    const before = await moment();
    await t.manager.insert(Product, { sku: 'late' });
    await t.unrecorded("INSERT INTO products (sku) VALUES ('unseen')");
    await expect(t.query.restore(Product, 'late', before)).rejects.toThrow(AuditRestoreError);
    await expect(t.query.restore(Product, 'unseen', before)).rejects.toThrow('does not reach back');
    await expect(t.query.restore(Product, 'late', undefined as never)).rejects.toThrow('The point must be');
    await expect(t.query.restore(Tag, 1, before)).rejects.toThrow('Add @Audited()');
    await expect(t.query.restore('file', 1, before)).rejects.toThrow('needs an entity');
    expect(await t.manager.countBy(Product, { sku: 'late' })).toBe(1);
  });
});

onDatabases(['postgres'], 'restore', (name) => {
  @Entity('special')
  @Audited()
  class Special {
    @PrimaryGeneratedColumn('identity', { generatedIdentity: 'ALWAYS' }) id: number;
    @Column('text', { array: true }) words: (string | null)[];
    @Column('int', { array: true }) grid: number[][];
    @Column('timestamptz') at: Date;
    @Column('interval') span: string;
  }

  test('fills an identity column, arrays and intervals', () =>
    withApp(name, { entities: [Special] }, async ({ manager, query }) => {
      const words = ['a,b', '"\\', 'NULL', null];
      const { id } = await manager.save(Special, {
        words,
        grid: [[1], [2]],
        at: new Date(1e12),
        span: '1 day 2 hours',
      });
      const original = await manager.find(Special);
      const at = await moment();
      await manager.update(Special, id, { words: [], grid: [], at: new Date(), span: '0' });
      await query.restore(Special, id, at);
      expect(await manager.find(Special)).toEqual(original);
      await manager.delete(Special, id);
      await query.restore(Special, id, at);
      expect(await manager.find(Special)).toEqual(original);
    }));
});
