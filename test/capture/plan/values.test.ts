import { createHash } from 'node:crypto';
import { Audited } from 'nestjs-audit-chain';
import { Column, DefaultNamingStrategy, Entity, EntitySchema, PrimaryGeneratedColumn } from 'typeorm';
import { useApp, withApp } from '../../support/app.js';
import { DATABASES, createDatabase, onDatabases } from '../../support/databases.js';

const sha256 = (data: string | Buffer) => createHash('sha256').update(data).digest('hex');
const reversed = (text: string | null | undefined) => text && [...text].reverse().join('');

class Address {
  @Column({ default: '' }) city: string;
}

const TYPES = {
  sqlite: { json: 'simple-json', instant: 'datetime', binary: 'blob', long: 'text', enum: 'simple-enum' },
  postgres: { json: 'jsonb', instant: 'timestamptz', binary: 'bytea', long: 'text', enum: 'enum' },
  mariadb: { json: 'json', instant: 'datetime', binary: 'blob', long: 'longtext', enum: 'enum' },
} as const;

describe.each(DATABASES)('values on %s', (name) => {
  const types = TYPES[name];

  @Entity()
  @Audited()
  class Thing {
    @PrimaryGeneratedColumn() id: number;
    @Column({ default: true }) flag: boolean;
    @Column({ default: 1 }) count: number;
    @Column('varchar', { nullable: true }) text: string | null;
    @Column(types.long, { nullable: true }) long: string | null;
    @Column('decimal', { precision: 10, scale: 2, nullable: true }) price: string | number | null;
    @Column('bigint', { nullable: true }) big: string | null;
    @Column('double precision', { nullable: true }) ratio: number | null;
    @Column(types.json, { nullable: true }) data: any;
    @Column(types.instant, { precision: 3, nullable: true }) at: Date | null;
    @Column('date', { nullable: true }) day: string | null;
    @Column('time', { nullable: true }) hour: string | null;
    @Column(types.binary, { nullable: true }) file: Buffer | null;
    @Column('simple-array', { nullable: true }) tags: string[] | null;
    @Column({ type: types.enum, enum: ['a', 'b'], nullable: true }) choice: string | null;
    @Column('varchar', { nullable: true, transformer: { to: reversed, from: reversed } }) cipher:
      string | null;
    @Column(() => Address) billing: Address;
    @Column(() => Address) shipping: Address;
  }

  const t = useApp(name, { entities: [Thing], typeorm: name === 'mariadb' ? { charset: 'utf8mb4' } : {} });
  const create = async (values: Partial<Thing>) => {
    const thing = await t.manager.save(t.manager.create(Thing, values));
    return { thing, stored: (await t.take()).at(-1)!.newValues! };
  };
  const diffs = async () => (await t.take()).map(({ oldValues, newValues }) => [oldValues, newValues]);
  afterEach(async () => expect((await t.chain.verifyChain()).errors).toEqual([]));

  test('each type reads the same on every database', async () => {
    const file = Buffer.from([0, 255, 1]);
    const { thing, stored } = await create({
      flag: false,
      count: -7,
      text: `it's "q" \\ ? :x $1 é`,
      price: 44,
      big: '9007199254740993',
      ratio: 0.1,
      data: { b: [1, null, 'x'], a: { deep: true } },
      at: new Date('2024-03-31T01:30:59.999Z'),
      day: '2024-02-29',
      hour: '13:14:15',
      file,
      tags: ['x', 'y'],
      choice: 'b',
      cipher: 'plain',
      billing: { city: 'Graz' },
    });
    expect(stored).toEqual({
      id: thing.id,
      flag: false,
      count: -7,
      text: `it's "q" \\ ? :x $1 é`,
      long: null,
      price: '44.00',
      big: '9007199254740993',
      ratio: 0.1,
      data: { a: { deep: true }, b: [1, null, 'x'] },
      at: '2024-03-31T01:30:59.999Z',
      day: '2024-02-29',
      hour: '13:14:15',
      file: { size: 3, sha256: sha256(file) },
      tags: ['x', 'y'],
      choice: 'b',
      cipher: 'nialp',
      'billing.city': 'Graz',
      'shipping.city': '',
    });
  });

  test('reordered JSON keys give nothing, and a nested change gives one entry', async () => {
    const { thing } = await create({ data: { a: 1, b: { c: 2 } } });
    await t.manager.update(Thing, thing.id, { data: { b: { c: 2 }, a: 1 } });
    expect(await diffs()).toEqual([]);
    thing.data.b.c = 3;
    await t.manager.save(thing);
    expect(await diffs()).toEqual([[{ data: { a: 1, b: { c: 2 } } }, { data: { a: 1, b: { c: 3 } } }]]);
  });

  test('a decimal is recorded as the database holds it', async () => {
    const { thing } = await create({ price: '44.00' });
    await t.manager.save(Object.assign(thing, { price: 44 }));
    expect(await diffs()).toEqual([]);
    await t.manager.save(Object.assign(thing, { price: 44.129 }));
    // SQLite does not round to the declared scale.
    expect(await diffs()).toEqual([[{ price: '44.00' }, { price: name === 'sqlite' ? '44.129' : '44.13' }]]);
  });

  test("changes to false, 0, '' and null are each recorded as such", async () => {
    const { thing } = await create({ text: 'a' });
    const changes = [{ flag: false }, { count: 0 }, { text: '' }, { text: null }];
    for (const change of changes) await t.manager.save(Object.assign(thing, change));
    expect((await diffs()).map(([, fresh]) => fresh)).toEqual(changes);
  });

  test('a change of case or of trailing space is a change', async () => {
    const { thing } = await create({ text: 'a' });
    for (const text of ['A', 'A ']) await t.manager.update(Thing, thing.id, { text });
    expect(await diffs()).toEqual([
      [{ text: 'a' }, { text: 'A' }],
      [{ text: 'A' }, { text: 'A ' }],
    ]);
  });

  test('one of two embedded objects gives one path', async () => {
    const { thing } = await create({ billing: { city: 'Graz' }, shipping: { city: 'Graz' } });
    thing.shipping.city = 'Linz';
    await t.manager.save(thing);
    expect(await diffs()).toEqual([[{ 'shipping.city': 'Graz' }, { 'shipping.city': 'Linz' }]]);
  });

  test('20 parallel saves of one row leave an unbroken sequence of values', async () => {
    const { thing } = await create({ count: 0 });
    const options = { transaction: name !== 'sqlite' };
    await Promise.all(
      Array.from({ length: 20 }, (_, at) => t.manager.save(Thing, { id: thing.id, count: at + 1 }, options)),
    );
    const steps = (await t.take()).map(({ oldValues, newValues }) => [oldValues!.count, newValues!.count]);
    expect(steps).toHaveLength(20);
    expect(steps.map(([old]) => old)).toEqual([0, ...steps.slice(0, -1).map(([, fresh]) => fresh)]);
    expect(steps.at(-1)![1]).toBe((await t.manager.findOneByOrFail(Thing, { id: thing.id })).count);
  });

  test('megabytes of text are stored whole, and more as a digest', async () => {
    const large = "é'\\".repeat(600_000);
    expect((await create({ long: large })).stored.long === large).toBe(true);
    const huge = 'x'.repeat(5_000_000);
    expect((await create({ long: huge, text: 'kept' })).stored).toMatchObject({
      text: 'kept',
      long: { $omitted: 'size', sha256: sha256(JSON.stringify(huge)), size: 5_000_002 },
    });
  });

  test('a value that nests too deep is cut at the limit', async () => {
    const nest = (depth: number): unknown => (depth ? [nest(depth - 1)] : 1);
    await t.audit.record(null, 'deep', { newValues: { data: nest(5000) } });
    let value: any = (await t.take())[0].newValues!.data;
    let depth = 0;
    for (; Array.isArray(value); depth++) [value] = value;
    expect([depth, value.$omitted]).toEqual([64, 'depth']);
  });

  test('values that JSON has no form for get a documented one', async () => {
    const cycle: any = { name: 'loop' };
    cycle.self = cycle;
    const newValues = {
      cycle,
      big: 10n ** 20n,
      nan: NaN,
      map: new Map([['k', 1]]),
      set: new Set([1]),
      error: new TypeError('bad'),
      buffer: Buffer.from('a'),
      date: new Date(0),
      invalid: new Date(NaN),
      gone: undefined,
      nul: 'a\0b',
      lone: '\ud800',
      ['__proto__']: 1,
    };
    await t.audit.record(null, 'odd', { newValues, description: 'a\0b \ud800 😀' });
    const [entry] = await t.take();
    expect(entry.description).toBe('a\ufffdb \ufffd 😀');
    expect(entry.newValues).toEqual({
      cycle: { name: 'loop', self: '[Circular]' },
      big: '100000000000000000000',
      nan: 'NaN',
      map: { k: 1 },
      set: [1],
      error: { name: 'TypeError', message: 'bad' },
      buffer: { size: 1, sha256: sha256('a') },
      date: '1970-01-01T00:00:00.000Z',
      invalid: 'Invalid Date',
      nul: 'a\0b',
      lone: '\ufffd',
      ['__proto__']: 1,
    });
  });

  test('text past a column is cut without splitting a character, and is still found', async () => {
    const id = '😀'.repeat(400);
    await t.audit.record({ type: 'file', id }, 'e'.repeat(300), { userId: `x${id}` });
    const [entry] = await t.query.history('file', id);
    expect(entry.entityId).toMatch(/^(😀)+…\[sha256:[\da-f]{64}\]$/u);
    expect(entry.userId).toMatch(/^x(😀)+…\[sha256:[\da-f]{64}\]$/u);
    expect(entry.event).toHaveLength(255);
    await t.take();
  });
});

describe.each(DATABASES)('names on %s', (name) => {
  class ShoutingNames extends DefaultNamingStrategy {
    override columnName(property: string, given: string | undefined, prefixes: string[]) {
      return super.columnName(property, given, prefixes).toUpperCase();
    }
  }

  @Entity('select')
  @Audited()
  class Keyword {
    @PrimaryGeneratedColumn() key: number;
    @Column() order: number;
    @Column({ name: 'with space' }) group: string;
  }

  test('a naming strategy, prefixes, a schema and reserved words work', async () => {
    const db = await createDatabase(name);
    const schema = name === 'postgres' ? 'Odd Schema' : undefined;
    const typeorm = { namingStrategy: new ShoutingNames(), entityPrefix: 'app_' };
    await withApp(
      db,
      { entities: [Keyword], typeorm, audit: { tablePrefix: 'Trail_', schema } },
      async (t) => {
        const row = await t.manager.save(Keyword, { order: 1, group: 'a' });
        await t.manager.update(Keyword, { order: 1 }, { group: 'b' });
        await t.manager.upsert(Keyword, { key: row.key, order: 2, group: 'b' }, ['key']);
        await t.manager.delete(Keyword, row.key);
        expect((await t.take()).map(({ newValues }) => newValues)).toEqual([
          { key: row.key, order: 1, group: 'a' },
          { group: 'b' },
          // TypeORM leaves a generated key out of an insert on PostgreSQL, so the upsert adds a row there.
          name === 'postgres' ? { key: row.key + 1, order: 2, group: 'b' } : { order: 2 },
          null,
        ]);
        expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 4 });
        const table = schema ? '"Odd Schema"."Trail_logs"' : 'Trail_logs';
        expect(await t.manager.query(`SELECT id FROM ${table}`)).toHaveLength(4);
      },
    ).finally(db.drop);
  });
});

onDatabases(['mariadb'], 'character sets', (name) => {
  const Label = new EntitySchema({
    name: 'Label',
    columns: { id: { type: String, primary: true }, text: { type: String, charset: 'utf8mb4' } },
  });

  test.each(['utf8mb4', 'latin1', undefined])(
    'emoji survive a latin1 database over a %s connection',
    async (charset) => {
      const db = await createDatabase(name, 'CHARACTER SET latin1');
      await withApp(db, { entities: [Label], typeorm: { charset }, audit: { auditAll: true } }, async (t) => {
        const text = charset === 'utf8mb4' ? '😀é' : 'é';
        await t.audit.run({ userId: '😀' }, () => t.manager.save(Label, { id: 'é', text }));
        await t.manager.update(Label, 'é', { text: 'b' });
        expect(await t.take()).toMatchObject([
          { userId: '😀', entityId: 'é', newValues: { text } },
          { oldValues: { text }, newValues: { text: 'b' } },
        ]);
        expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: 2 });
      }).finally(db.drop);
    },
  );
});

onDatabases(['postgres'], "PostgreSQL's own types", (name) => {
  const types = {
    numbers: [{ type: 'int', array: true }, [1, null, 3]],
    words: [{ type: 'text', array: true }, ['a,b', '"']],
    address: [{ type: 'inet' }, '10.0.0.1'],
    range: [{ type: 'int4range' }, '[1,5)'],
    place: [{ type: 'point' }, '(1,2)'],
    span: [{ type: 'interval' }, '1 day'],
    markup: [{ type: 'xml' }, '<a/>'],
    plainJson: [{ type: 'json' }, { a: 1 }],
    uuid4: [{ type: 'uuid' }, '6f1e1c9e-0000-4000-8000-000000000001'],
  } as const;
  const columns = Object.fromEntries(Object.entries(types).map(([key, [column]]) => [key, column]));
  const Exotic = new EntitySchema<any>({
    name: 'Exotic',
    schema: 'public',
    columns: { id: { type: Number, primary: true }, ...columns },
  });

  test('are recorded whatever the session settings', async () => {
    const extra = { options: '-c TimeZone=Asia/Tokyo -c standard_conforming_strings=off' };
    await withApp(name, { entities: [Exotic], typeorm: { extra }, audit: { auditAll: true } }, async (t) => {
      const values = {
        id: 1,
        ...Object.fromEntries(Object.entries(types).map(([key, [, value]]) => [key, value])),
      };
      await t.manager.insert(Exotic, values);
      await t.manager.update(Exotic, 1, { words: ["\\'"] });
      expect((await t.take()).map(({ newValues }) => newValues)).toEqual([values, { words: ["\\'"] }]);
      expect((await t.chain.verifyChain()).valid).toBe(true);
    });
  });
});
