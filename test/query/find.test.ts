import { text } from 'node:stream/consumers';
import { AuditInputError } from 'nestjs-audit-chain';
import type { AuditCriteria, AuditEntry } from 'nestjs-audit-chain';
import { F, ODataSyntaxError, SchemaValidationError } from 'nestjs-audit-chain/odata';
import { useApp, withApp } from '../support/app.js';
import { DATABASES } from '../support/databases.js';
import { Order, Product, Rating, collect, entities, moment } from './shop.js';

describe.each(DATABASES)('queries on %s', (name) => {
  // With one connection, a second one taken inside a transaction would hang.
  const t = useApp(name, { entities, typeorm: name === 'sqlite' ? {} : { poolSize: 1 } });
  let all: AuditEntry[];
  let middle: Date;
  let order: Order;

  /** The places in `all` of the entries found, oldest first. */
  const found = async (criteria: AuditCriteria) => {
    const { items } = await t.query.find({ order: 'asc', ...criteria });
    expect(await t.query.count(criteria)).toBe(items.length);
    return items.map(({ id }) => all.findIndex((entry) => entry.id === id));
  };

  beforeAll(async () => {
    const { audit, manager } = t;
    await audit.run({ userId: 7, tenantId: 'a', transactionId: 'tx', batchId: 'b' }, async () => {
      order = await manager.save(manager.create(Order, { email: 'Ünal@example.com' })); // 0
      await manager.update(Order, order.id, { status: 'paid', total: 20 }); // 1
      await audit.recordCall({
        service: 'bank',
        method: 'POST',
        url: 'https://bank.example/pay',
        statusCode: 502,
        durationMs: 9,
      }); // 2
      await audit.flush();
    });
    middle = await moment();
    await audit.run(
      { userId: 'eve', tenantId: 'a ', transactionId: 'tx', batchId: 'b', ipAddress: '10.0.0.1' },
      async () => {
        await manager.update(Order, order.id, { email: 'x@example.com' }); // 3
      },
    );
    await audit.run({ tenantId: '', requestId: 'r' }, () => manager.insert(Product, { sku: 'p' })); // 4
    await manager.update(Product, 'p', { sku: 'q' }); // 5
    await manager.insert(Rating, { shop: 's', n: 1, stars: 1 }); // 6
    const newValues = { 'billing.city': 'Graz', due: '2024-01-31', at: '2024-01-31T09:30:00.000Z' };
    await audit.record(null, 'note', {
      description: '100% "ΣΟΦΟΣ"',
      severity: 'warning',
      newValues,
      meta: { say: 'a"b\\c' },
    }); // 7
    await t.chain.seal();
    all = await t.entries();
  });

  test.each<[AuditCriteria, number[]]>([
    [{ entityType: Order }, [0, 1, 3]],
    [{ entityType: ['Product', Rating] }, [4, 5, 6]],
    [{ entityType: 'Order', entityId: 1 }, [0, 1, 3]],
    [{ entityType: Rating, entityId: { shop: 's', n: 1 } }, [6]],
    [{ entityId: 'p' }, [4, 5]],
    [{ entityType: Product, entityId: 'p ' }, []],
    [{ event: ['created', 'note'], excludeEvents: 'note' }, [0, 4, 6]],
    [{ event: 'CREATED' }, []],
    [{ event: [] }, []],
    [{ kind: 'call', outcome: 'failure' }, [2]],
    [{ kind: 'event', severity: 'warning' }, [7]],
    [{ userId: 7 }, [0, 1, 2]],
    [{ ipAddress: '10.0.0.1' }, [3]],
    [{ requestId: 'r' }, [4]],
    [{ id: 'x' }, []],
    [{ tenantId: 'a' }, [0, 1, 2]],
    [{ tenantId: 'a ' }, [3]],
    [{ tenantId: 'A' }, []],
    [{ tenantId: '' }, [4]],
    [{ tenantId: ' ' }, []],
    [{ tenantId: null }, [5, 6, 7]],
    [{ tenantId: ['a ', null] }, [3, 5, 6, 7]],
    [{ tenantId: 'a ', filter: "tenantId eq 'a' or true" }, [3]],
    [{ tenantId: 'a', where: { tenantId: 'a ' } }, []],
    [{ changed: 'status' }, [1]],
    [{ changed: ['email', 'billing.city'] }, [3, 7]],
    [{ changed: 'paid' }, []],
    [{ text: 'üNAL' }, [0, 3]],
    [{ text: '% "σοφος' }, [7]],
    [{ text: 'A"B\\c' }, [7]],
    [{ text: '1_0' }, []],
    [{ text: 'personal' }, []],
    [{ text: 'old' }, []],
    [{ filter: F('newValues/total').gt(5).and(F('userId').eq(7)) }, [1]],
    [{ filter: "newValues/billing/city eq 'Graz' and newValues/billing.city eq 'Graz'" }, [7]],
    [{ filter: 'newValues/due eq 2024-01-31 and newValues/at eq 2024-01-31T10:30:00+01:00' }, [7]],
    [{ filter: 'newValues/at gt 2024-01-30 and newValues/at lt 2024-01-31T09:30:00.0001Z' }, [7]],
    [{ filter: 'meta/statusCode ge 500 and chained and sequence ne null and meta ne null' }, [2]],
    [
      {
        filter: "createdAt lt now() sub duration'PT1H' or createdAt gt 9999-12-31 or createdAt lt 0001-01-01",
      },
      [],
    ],
    [{ filter: Array(1000).fill('true').join(' or '), userId: 'eve' }, [3]],
  ])('%j finds %j', async (criteria, places) => expect(await found(criteria)).toEqual(places));

  test('times are inclusive, and a date is its whole day', async () => {
    const { createdAt, id } = all[7]!;
    const day = createdAt.toISOString().slice(0, 10);
    expect(await found({ to: middle })).toEqual([0, 1, 2]);
    expect(await found({ from: middle.toISOString(), userId: 'eve' })).toEqual([3]);
    expect(await found({ from: createdAt, to: createdAt, id })).toEqual([7]);
    expect(await found({ from: day, to: day, id })).toEqual([7]);
    expect(await found({ filter: F('createdAt').lt(middle) })).toEqual([0, 1, 2]);
    const parts = `year(createdAt) eq ${createdAt.getUTCFullYear()} and hour(createdAt) eq ${createdAt.getUTCHours()}`;
    expect(await found({ filter: `${parts} and date(createdAt) eq ${day} and id eq '${id}'` })).toEqual([7]);
  });

  test('pages, streams and limits agree, newest first', async () => {
    const newest = [...all].reverse();
    const first = await t.query.find({ limit: 4 });
    expect(first.items).toEqual(newest.slice(0, 4));
    expect(await t.query.find({ limit: 4, cursor: first.nextCursor })).toEqual({
      items: newest.slice(4),
      nextCursor: null,
    });
    expect(await collect(t.query.stream())).toEqual(newest);
    expect(await collect(t.query.stream({ cursor: first.nextCursor, limit: 2 }))).toEqual(newest.slice(4, 6));
  });

  test('a cursor that is damaged or of another order is refused', async () => {
    const cursor = (await t.query.find({ limit: 1 })).nextCursor!;
    const [mark] = JSON.parse(Buffer.from(cursor, 'base64url').toString());
    const edited = [[mark, '1x'], [mark, null], [mark], {}].map((parts) =>
      Buffer.from(JSON.stringify(parts)).toString('base64url'),
    );
    for (const bad of ['?', cursor.slice(2), ...edited])
      await expect(t.query.find({ cursor: bad })).rejects.toThrow('cursor is damaged');
    await expect(t.query.find({ cursor, order: 'asc' })).rejects.toThrow('another order');
  });

  test('a record, a batch and a transaction are told oldest first, and can be bound to a tenant', async () => {
    const at = (...places: number[]) => places.map((place) => all[place]);
    expect(await t.query.history(Order, order.id)).toEqual(at(0, 1, 3));
    expect(await t.query.history(order, { tenantId: 'a' })).toEqual(at(0, 1));
    expect(await t.query.history('Order', '1', { tenantId: null })).toEqual([]);
    expect(await t.query.history(Product, 'p')).toEqual(at(4, 5));
    expect(await t.query.byBatch('b')).toEqual(at(0, 1, 2, 3));
    expect(await t.query.byBatch('b', { tenantId: 'a ' })).toEqual(at(3));
    expect(await t.query.byTransaction('tx', { tenantId: 'a' })).toEqual({
      transactionId: 'tx',
      dataLogs: at(0, 1),
      apiLogs: at(2),
    });
    await expect(t.query.history(Order)).rejects.toThrow('needs the id');
    await expect(t.query.byBatch(undefined as never)).rejects.toThrow(AuditInputError);
  });

  test('statistics count what the criteria select', async () => {
    const days = all.slice(0, 4).map(({ createdAt }) => createdAt.toISOString().slice(0, 10));
    const on = (day: string) => days.filter((each) => each === day).length;
    expect(await t.query.stats({ batchId: 'b' })).toEqual({
      total: 4,
      today: on(new Date().toISOString().slice(0, 10)),
      byDay: [...new Set(days)].map((day) => ({ day, count: on(day) })),
      byEvent: [
        { event: 'updated', count: 2 },
        { event: 'CREATE', count: 1 },
        { event: 'created', count: 1 },
      ],
      byOutcome: [
        { outcome: 'success', count: 3 },
        { outcome: 'failure', count: 1 },
      ],
      byEntity: expect.arrayContaining([{ entityType: 'Order', count: 3 }]),
      byUser: [
        { userId: '7', count: 3 },
        { userId: 'eve', count: 1 },
      ],
    });
    expect((await t.query.stats({}, { top: 1 })).byEntity).toEqual([{ entityType: 'Order', count: 3 }]);
  });

  test('inside a transaction, its own entries are read over its own connection', async () => {
    const attempt = t.dataSource.transaction(async (manager) => {
      await manager.insert(Product, { sku: 'inner' });
      expect(await t.query.history(Product, 'inner')).toHaveLength(1);
      expect((await t.query.stats()).total).toBe(9);
      expect(await t.query.findDrift(Product)).toEqual([]);
      expect(await text(t.query.export({ limit: 1 }))).toContain('inner');
      throw new Error('undo');
    });
    await expect(attempt).rejects.toThrow('undo');
    expect(await t.query.count()).toBe(8);
  });
});

describe('bad criteria', () => {
  const t = useApp('sqlite');

  test.each<[object, new (...args: any[]) => Error, string]>([
    [{ limit: 1001 }, AuditInputError, 'from 1 to 1000'],
    [{ tenantID: 'a' }, AuditInputError, 'Did you mean "tenantId"?'],
    [{ tenantId: {} }, AuditInputError, 'criteria.tenantId must be'],
    [{ from: 'monday' }, AuditInputError, 'criteria.from must be'],
    [{ from: '2025-02-30' }, AuditInputError, 'but is "2025-02-30"'],
    [{ to: '2025-04-31T10:00:00Z' }, AuditInputError, 'a time that exists'],
    [{ to: '2025-04-30T10:00+25:00' }, AuditInputError, 'a time that exists'],
    [{ text: 'x'.repeat(501) }, AuditInputError, 'at most 500'],
    [{ changed: 'a"' }, AuditInputError, 'the name of a field'],
    [{ filter: "evnt eq 'a'" }, SchemaValidationError, 'Did you mean "event"?'],
    [{ filter: 'valuesSalt eq null' }, SchemaValidationError, 'Unknown field'],
    [{ orderBy: 'created' }, SchemaValidationError, 'Unknown field'],
    [{ filter: 'true) or (true' }, ODataSyntaxError, 'position 4'],
    [{ filter: "matchesPattern(event,'a')" }, ODataSyntaxError, 'matchesPattern() is not supported'],
    [{ filter: 'meta/tags/any(t: t eq 1)' }, ODataSyntaxError, 'any() is not supported'],
    [{ filter: 'meta/tags/$count eq 1' }, ODataSyntaxError, '$count is not supported'],
    [{ filter: 'meta/a eq {"b":1}' }, ODataSyntaxError, 'A JSON object is not supported'],
    [{ filter: 'meta/a/$filter(b)/$count eq 1' }, ODataSyntaxError, 'A nested $filter is not supported'],
    [{ filter: "$this eq 'a'" }, ODataSyntaxError, '$this alone is not supported'],
    [{ filter: "meta/@Core.Note eq 'a'" }, SchemaValidationError, '@Core.Note'],
    [{ filter: 'id mod 2 eq 1' }, ODataSyntaxError, '"mod" is not supported'],
    [{ filter: "createdAt gt 'monday'" }, ODataSyntaxError, 'Write a time without quotes'],
    [{ filter: "contains(meta,'a')" }, ODataSyntaxError, 'a whole JSON object'],
    [{ filter: 'meta/n eq 9007199254740993' }, ODataSyntaxError, 'put it in quotes'],
    [{ filter: 'tolower(event) eq tolower(kind)' }, ODataSyntaxError, 'only against a string literal'],
    [{ filter: 'event' }, ODataSyntaxError, 'not a condition'],
    [{ orderBy: 'length(event)' }, ODataSyntaxError, 'Only fields'],
  ])('%j is refused', async (criteria, type, message) => {
    await expect(t.query.find(criteria)).rejects.toThrow(type);
    await expect(t.query.find(criteria)).rejects.toThrow(message);
  });

  test('an export refuses them before there is a stream', () => {
    expect(() => t.query.export({ filter: 'nope eq 1' })).toThrow(SchemaValidationError);
    expect(() => t.query.export({}, { format: 'xlsx' as never })).toThrow(AuditInputError);
  });
});

describe('export', () => {
  test('CSV has a byte order mark, and no cell that a spreadsheet would run or overflow', () =>
    withApp('sqlite', {}, async ({ audit, query }) => {
      const cells = {
        '=1+1': "'=1+1",
        ' @SUM(1)': "' @SUM(1)",
        '\n-1': `"'\n-1"`,
        '＝1': "'＝1",
        'a,"b"\r\né': '"a,""b""\r\né"',
        ['x'.repeat(40_000)]: `${'x'.repeat(32_000)}…[cut from 40000 characters]`,
      };
      const header = Buffer.concat(await collect<Buffer>(query.export())).toString();
      expect(header).toMatch(/^\uFEFFid,createdAt,kind,.*,hash\r\n$/);
      for (const description of Object.keys(cells)) await audit.record(null, 'note', { description });
      const csv = await text(query.export({}, { format: 'csv' }));
      for (const cell of Object.values(cells)) expect(csv).toContain(`,${cell},`);
      expect(await text(query.export({}, { delimiter: ';' }))).toContain(";'=1+1;");
    }));

  test('JSON Lines has one line for each entry, over many pages', () =>
    withApp('sqlite', { entities }, async ({ manager, query }) => {
      const skus = Array.from({ length: 2100 }, (_, at) => `p\n${at}`);
      await manager
        .createQueryBuilder()
        .insert()
        .into(Product)
        .values(skus.map((sku) => ({ sku })))
        .updateEntity(false)
        .execute();
      const lines = (
        await text(query.export({ entityType: Product, order: 'asc' }, { format: 'jsonl' }))
      ).split('\n');
      expect(lines.pop()).toBe('');
      expect(lines.map((line) => JSON.parse(line).entityId)).toEqual(skus);
    }));
});
