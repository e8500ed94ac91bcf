import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import {
  AuditInputError,
  AuditRecordError,
  Audited,
  AuditExclude,
  AuditMask,
  REDACTED,
} from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { CAPTURE, brief, eventually, useApp, withApp } from '../../support/app.js';
import { DATABASES, createDatabase, onDatabases } from '../../support/databases.js';
import { startProxy } from '../../support/tcp-proxy.js';

@Entity()
@Audited()
class Order {
  @PrimaryColumn() id: number;
  @Column({ default: 'new' }) status: string;
  @Column({ default: '' }) @AuditMask() iban: string;
  @Column({ default: '' }) @AuditExclude() cache: string;
}

@Entity()
@Audited({ chain: false, name: 'Hit' })
class Visit {
  @PrimaryColumn() day: string;
  @PrimaryColumn() n: number;
}

@Entity()
class Noise {
  @PrimaryColumn() id: number;
}

const order = (id?: number) => Object.assign(new Order(), { id, status: 'new' });
const boom = new Error('boom');

describe.each(DATABASES)('audit.record() on %s', (name) => {
  const t = useApp(name, { entities: [Order, Visit, Noise], audit: { excludeEntities: ['Noise'] } });
  const events = async () => (await t.take()).map(({ event }) => event);
  beforeEach(() => t.take());

  test('stores what it is given and infers nothing', async () => {
    await t.audit.record(order(1), 'shipped');
    await t.audit.record(order(1), 'status_changed', {
      oldValues: { status: 'a' },
      newValues: { status: 'a', extra: [1] },
      description: 'By hand',
      meta: { via: 'phone' },
      severity: 'warning',
      outcome: 'failure',
      userId: 7,
    });
    expect(await t.take()).toMatchObject([
      {
        kind: 'event',
        event: 'shipped',
        hook: 'record',
        entityType: 'Order',
        entityId: '1',
        oldValues: null,
        newValues: null,
        outcome: 'success',
        severity: 'info',
      },
      {
        oldValues: { status: 'a' },
        newValues: { status: 'a', extra: [1] },
        description: 'By hand',
        meta: { via: 'phone' },
        severity: 'warning',
        outcome: 'failure',
        userId: '7',
      },
    ]);
  });

  test.each([
    [null, null, null],
    [{ type: 'file', id: 7 }, 'file', '7'],
    [{ type: 'file', id: 0 }, 'file', '0'],
    [{ type: 'file' }, 'file', null],
    [{ type: 'cell', id: ['a', 2n ** 63n] }, 'cell', '["a","9223372036854775808"]'],
    [{ type: 'day', id: new Date(0) }, 'day', '1970-01-01T00:00:00.000Z'],
    [{ type: Order, id: 42 }, 'Order', '42'],
    [{ type: 'Order', id: '42' }, 'Order', '42'],
    [{ type: Visit, id: { n: 2, day: 'mon' } }, 'Hit', '["mon",2]'],
  ])('takes the subject %p', async (subject, entityType, entityId) => {
    await t.audit.record(subject, 'noted');
    expect(await t.take()).toMatchObject([{ entityType, entityId }]);
  });

  test("follows its entity's mode, fields and exclusion", async () => {
    await t.audit.record(order(1), 'noted', {
      newValues: { iban: 'DE1', cache: 'x', deep: { apiKey: 'k' } },
    });
    await t.audit.record({ type: Visit, id: ['mon', 1] }, 'noted');
    await t.audit.record({ type: Noise, id: 1 }, 'noted');
    expect((await t.chain.verifyChain()).valid).toBe(true);
    const [chained, light, ...rest] = await t.take();
    expect(chained.newValues).toEqual({ iban: REDACTED, deep: { apiKey: REDACTED } });
    expect([chained.hash, light.hash, rest]).toEqual([expect.any(String), null, []]);
  });

  test('takes values and context at the moment of the call', async () => {
    const newValues = { lines: [1] };
    await t.audit.run({ context: { step: 1 } }, () => {
      const recording = t.audit.record(null, 'noted', { newValues });
      newValues.lines.push(2);
      t.audit.context({ step: 2 });
      return recording;
    });
    expect(await t.take()).toMatchObject([{ newValues: { lines: [1] }, context: { step: 1 } }]);
  });

  test('commits and rolls back with the surrounding transaction, in order with its changes', async () => {
    await t.dataSource.transaction(async (manager) => {
      await t.audit.record(null, 'before');
      await manager.insert(Order, { id: 10 });
      await manager
        .transaction(() => t.audit.record(null, 'undone').then(() => Promise.reject(boom)))
        .catch(() => undefined);
      await t.audit.record(null, 'after');
    });
    await t.dataSource
      .transaction(() => t.audit.record(null, 'undone').then(() => Promise.reject(boom)))
      .catch(() => undefined);
    const entries = await t.take();
    expect(entries.map(({ event }) => event)).toEqual(['before', 'created', 'after']);
    expect(new Set(entries.map(({ transactionId }) => transactionId)).size).toBe(1);
  });

  test('joins the transaction of a query runner whose manager is named, and no other', async () => {
    const runner = t.dataSource.createQueryRunner();
    for (const end of ['rollbackTransaction', 'commitTransaction'] as const) {
      await runner.startTransaction();
      await t.audit.record(null, `named ${end}`, { manager: runner.manager });
      await t.audit.record(null, `apart ${end}`);
      await runner[end]();
      await t.audit.flush();
    }
    await runner.release();
    expect((await events()).sort()).toEqual([
      'apart commitTransaction',
      'apart rollbackTransaction',
      'named commitTransaction',
    ]);
  });

  test("survives the rollback of another request's transaction, and keeps its order", async () => {
    let fail!: (error: Error) => void;
    let other!: Promise<unknown>;
    await new Promise<void>((opened) => {
      other = t.dataSource.transaction(async (manager) => {
        await manager.insert(Order, { id: 20 });
        await new Promise((_, reject) => ((fail = reject), opened()));
      });
    });
    await t.audit.record(null, 'first');
    await t.audit.record(null, 'second');
    fail(boom);
    await expect(other).rejects.toBe(boom);
    await t.audit.record(null, 'third');
    await t.audit.flush();
    expect(await events()).toEqual(['first', 'second', 'third']);
  });

  test('stores each of many parallel calls once, among saves', async () => {
    const ids = Array.from({ length: 20 }, (_, index) => 100 + index);
    await Promise.all([t.manager.save(order(99)), ...ids.map((id) => t.audit.record(order(id), 'noted'))]);
    await t.audit.flush();
    expect((await t.take()).map(({ entityId }) => Number(entityId)).sort((a, b) => a - b)).toEqual([
      99,
      ...ids,
    ]);
  });
});

onDatabases(['postgres', 'mariadb'], 'audit.record()', (name) => {
  const t = useApp(name, { entities: [Order], typeorm: { poolSize: 1 } });

  test('takes no second connection inside a transaction', async () => {
    await t.dataSource.transaction(() => t.audit.record(order(1), 'noted'));
    expect((await t.take()).map(brief)).toEqual([['noted', 'Order', '1', null, null]]);
  });

  test('refuses the manager of a transaction that has ended', async () => {
    const manager = await t.dataSource.transaction(async (manager) => manager);
    await expect(t.audit.record(null, 'late', { manager })).rejects.toThrow(
      'The transaction of the manager has ended',
    );
  });
});

describe.each(['throw', 'log'] as const)("wrong input with onError: '%s'", (onError) => {
  const t = useApp('sqlite', { entities: [Order], audit: { onError } });

  test.each<[unknown[], string]>([
    [[null, ''], 'The event name is empty'],
    [[null, '  '], 'The event name is empty'],
    [[null], 'The event name must be a string'],
    [[null, 'updated'], '"updated" is reserved'],
    [[null, 'read'], '"read" is reserved'],
    [[undefined, 'x'], 'The subject must be'],
    [['Order', 'x'], 'The subject must be'],
    [[{ id: 1, status: 'new' }, 'x'], 'The subject must be'],
    [[[order(1)], 'x'], 'The subject must be'],
    [[order(), 'x'], 'The Order has no "id"'],
    [[{ type: 5, id: 1 }, 'x'], 'The type must be'],
    [[{ type: 'file', id: {} }, 'x'], 'The id must be'],
    [[{ type: 'file', id: Object.create(null) }, 'x'], 'The id must be'],
    [[{ type: 'file', id: NaN }, 'x'], 'The id must be'],
    [[{ type: 'file', id: Promise.resolve(1) }, 'x'], 'The id must be'],
    [[null, 'x', 'text'], 'record(options) must be an object'],
    [[null, 'x', { newValue: {} }], 'has no "newValue". Did you mean "newValues"?'],
    [[null, 'x', { newValues: [1] }], 'newValues must be an object'],
    [[null, 'x', { meta: new Map([['a', 1]]) }], 'meta must be an object with the values as its properties'],
    [[null, 'x', { severity: 'loud' }], 'severity must be one of'],
    [[null, 'x', { manager: {} }], 'manager must be an EntityManager'],
  ])('%#: is refused, even while suppressed', async (args, message) => {
    const call = () => (t.audit.record as any)(...args).catch((error: unknown) => error);
    for (const error of [await call(), await t.audit.withoutAudit(call)]) {
      expect(error).toBeInstanceOf(AuditInputError);
      expect(error.message).toContain(message);
    }
    expect(await t.take()).toEqual([]);
  });

  test('the manager of another data source is refused', () =>
    withApp('sqlite', {}, ({ manager }) =>
      expect(t.audit.record(null, 'x', { manager })).rejects.toThrow(AuditInputError),
    ));
});

describe('an entry that cannot be stored', () => {
  const attempt = (onError: 'throw' | 'log') =>
    withApp('sqlite', { audit: { onError } }, async (t) => {
      await t.manager.query(
        `CREATE TRIGGER full BEFORE INSERT ON audit_${CAPTURE === 'database' ? 'inbox' : 'logs'} BEGIN SELECT RAISE(ABORT, 'no room'); END`,
      );
      return { error: await t.audit.record(null, 'noted').catch((error) => error), logs: t.logs };
    });

  test('rejects by default', async () => {
    expect((await attempt('throw')).error).toBeInstanceOf(AuditRecordError);
  });

  test("is reported once with onError: 'log'", async () => {
    const { error, logs } = await attempt('log');
    expect([error, logs.filter((line) => line.startsWith('error'))]).toEqual([
      undefined,
      ['error: 1 audit entry was lost: no room'],
    ]);
  });
});

onDatabases(['postgres'], 'audit.record() while the database is down', (name) => {
  test.each([
    ['rejects by default', false, []],
    ['waits in the spool if there is one', true, ['noted']],
  ])('%s', async (_, spools, expected) => {
    const db = await createDatabase(name);
    const proxy = await startProxy(db.url);
    const folder = mkdtempSync(join(tmpdir(), 'audit-test-'));
    const setup = { typeorm: { url: proxy.url }, audit: { spoolDir: spools ? folder : undefined } };
    try {
      await withApp(db, setup, async (t) => {
        await proxy.refuse();
        const error = await t.audit.record(null, 'noted').catch((error) => error);
        await proxy.restore();
        expect(error).toEqual(spools ? undefined : expect.any(AuditRecordError));
        await eventually(async () => expect((await t.entries()).map(({ event }) => event)).toEqual(expected));
      });
    } finally {
      await proxy.close();
      await db.drop();
      rmSync(folder, { recursive: true });
    }
  });
});
