import { setTimeout as sleep } from 'node:timers/promises';
import { AuditInputError, Audited } from 'nestjs-audit-chain';
import { Entity, PrimaryGeneratedColumn } from 'typeorm';
import { useApp } from '../../support/app.js';
import { DATABASES } from '../../support/databases.js';

@Entity()
@Audited()
class Item {
  @PrimaryGeneratedColumn() id: number;
}

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;
const TRANSACTION_ID = /^\d{8}T\d{6}-[\da-f]{32}$/;
const boom = new Error('boom');

describe.each(DATABASES)('scopes on %s', (name) => {
  const t = useApp(name, { entities: [Item] });
  const write = () => t.manager.insert(Item, {});
  const note = (options = {}) => t.audit.record(null, 'noted', options);
  const taken = async (field: 'batchId' | 'context' | 'userId' | 'transactionId') =>
    (await t.take()).map((entry) => entry[field]);
  beforeEach(() => t.take());

  test('a batch gives changes and events one new UUID, and returns the result', async () => {
    expect(
      await t.audit.batch(() =>
        write()
          .then(() => note())
          .then(() => 42),
      ),
    ).toBe(42);
    await t.audit.batch(note);
    await note();
    const [first, second, other, none] = await taken('batchId');
    expect([first, other]).toEqual([expect.stringMatching(UUID), expect.stringMatching(UUID)]);
    expect([second, other === first, none]).toEqual([first, false, null]);
    expect(t.audit.batch(() => 'at once')).toBe('at once');
  });

  test('an inner batch has its own id, and the outer resumes even after a throw', async () => {
    await t.audit.batch(
      async () => {
        await write();
        const inner = t.audit.batch(() => write().then(() => Promise.reject(boom)), { batchId: 7 });
        await expect(inner).rejects.toBe(boom);
        await write();
      },
      { batchId: 'outer' },
    );
    expect(await taken('batchId')).toEqual(['outer', '7', 'outer']);
  });

  test('context merges, outlasts the batch that set it, and can be cleared', async () => {
    await t.audit.run({ context: { a: 1 } }, async () => {
      await write();
      t.audit.batch(() => t.audit.context({ a: 2, b: 2 }));
      await write();
      await note({ context: { c: 3 } });
      t.audit.clearContext();
      await write();
    });
    expect(await taken('context')).toEqual([{ a: 1 }, { a: 2, b: 2 }, { a: 2, b: 2, c: 3 }, null]);
  });

  test('withoutAudit silences changes and events, and nothing inside enables them again', async () => {
    const before = await t.manager.count(Item);
    const quiet = t.audit.withoutAudit(async () => {
      await t.audit.withoutAudit(write);
      await write();
      await t.audit.run({ userId: 1 }, () => t.audit.batch(note));
      await t.dataSource.transaction((manager) => manager.insert(Item, {}));
      throw boom;
    });
    await expect(quiet).rejects.toBe(boom);
    await note();
    expect([(await t.take()).length, await t.manager.count(Item)]).toEqual([1, before + 3]);
  });

  test('an inner run inherits what it leaves out, and keeps its changes to itself', async () => {
    await t.audit.run({ userId: 1, tenantId: 't', ipAddress: '192.0.2.1', context: { a: 1 } }, async () => {
      await t.audit.run({ userId: 2n, impersonatorId: 1 }, () => (t.audit.context({ b: 2 }), write()));
      await t.audit.run({ userId: null }, write);
      await write();
    });
    const entries = await t.take();
    expect(entries.map((e) => [e.userId, e.impersonatorId, e.tenantId, e.ipAddress, e.context])).toEqual([
      ['2', '1', 't', '192.0.2.1', { a: 1, b: 2 }],
      [null, null, 't', '192.0.2.1', { a: 1 }],
      ['1', null, 't', '192.0.2.1', { a: 1 }],
    ]);
    expect(new Set(entries.map(({ transactionId }) => transactionId)).size).toBe(1);
  });

  test('concurrent jobs keep their own user, batch, context and suppression', async () => {
    const job = (n: number) =>
      t.audit.run({ userId: n, batchId: `b${n}` }, async () => {
        t.audit.context({ n });
        await sleep((n * 7) % 5);
        await (n % 2 ? t.audit.withoutAudit(write) : write());
        await note();
      });
    await Promise.all(Array.from({ length: 10 }, (_, n) => job(n)));
    const expected = Array.from({ length: 10 }, (_, n) =>
      (n % 2 ? ['noted'] : ['created', 'noted']).map((event) => `${n} b${n} ${n} ${event}`),
    );
    expect((await t.take()).map((e) => `${e.userId} ${e.batchId} ${e.context?.n} ${e.event}`).sort()).toEqual(
      expected.flat(),
    );
  });

  test("an entry's own transaction id wins over the scope's, and with no scope each gets a fresh one", async () => {
    await t.audit.withTransactionId('tx', async () => {
      expect(t.audit.transactionId()).toBe('tx');
      await write();
      await note({ transactionId: 'own' });
    });
    expect(t.audit.transactionId()).toBeUndefined();
    await note();
    await note();
    const ids = await taken('transactionId');
    expect(ids).toEqual([
      'tx',
      'own',
      expect.stringMatching(TRANSACTION_ID),
      expect.stringMatching(TRANSACTION_ID),
    ]);
    expect(ids[2]).not.toBe(ids[3]);
  });
});

describe('scopes', () => {
  const t = useApp('sqlite', { audit: { limits: { contextBytes: 1000 } } });

  test('a new transaction id starts with the time in UTC', () => {
    const stamp = () => new Date().toISOString().slice(0, 19).replace(/[-:]/g, '');
    const [before, id, after] = [stamp(), t.audit.newTransactionId(), stamp()];
    expect(id).toMatch(TRANSACTION_ID);
    expect([before <= id.slice(0, 15), id.slice(0, 15) <= after]).toEqual([true, true]);
  });

  test('a batch or a transaction id in a script is a scope with a context of its own', async () => {
    const note = (values: object) => async () => {
      t.audit.context(values);
      await t.audit.record(null, 'noted');
    };
    await Promise.all([t.audit.batch(note({ a: 1 })), t.audit.withTransactionId('t', note({ b: 2 }))]);
    expect((await t.take()).map(({ context }) => JSON.stringify(context)).sort()).toEqual([
      '{"a":1}',
      '{"b":2}',
    ]);
    expect(() => t.audit.context({})).toThrow('run()');
  });

  test('a context past its limit is stored as a digest', async () => {
    await t.audit.run({ context: { text: 'x'.repeat(5000) } }, () => t.audit.record(null, 'noted'));
    expect(JSON.stringify((await t.take())[0].context)).toMatch(/^.{0,50}[\da-f]{64}.{0,50}$/);
  });

  test.each<[string, unknown[], string]>([
    ['context', [{ a: 1 }], 'Wrap the work in run()'],
    ['context', ['csv'], 'context(values) must be an object'],
    ['batch', [Promise.resolve()], 'batch(fn) must be a function'],
    ['batch', [() => 1, { id: 1 }], 'batch(options) has no "id"'],
    ['withoutAudit', [], 'withoutAudit(fn) must be a function'],
    ['run', [{ user: 1 }, () => 1], 'Did you mean "userId"?'],
    ['run', [{ userId: {} }, () => 1], 'userId must be a string or a number'],
    ['run', [() => 1], 'run(options) must be an object'],
    ['withTransactionId', ['', () => 1], 'must be a non-empty string'],
  ])('%s(%j) is refused', (method, args, message) => {
    const call = () => (t.audit as any)[method](...args);
    expect(call).toThrow(AuditInputError);
    expect(call).toThrow(message);
  });
});
