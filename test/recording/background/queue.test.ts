import { AuditRecordError } from 'nestjs-audit-chain';
import { eventually, startApp, withApp } from '../../support/app.js';
import type { TestApp } from '../../support/app.js';
import { DATABASES, onDatabases } from '../../support/databases.js';
import { startProxy } from '../../support/tcp-proxy.js';
import type { TcpProxy } from '../../support/tcp-proxy.js';
import { call, counts, range, refuseEntries, stored, usePlace } from './queue-fixtures.js';

const WAITING = expect.stringContaining('Audit entries are waiting to be stored');
const lossLines = (t: TestApp) => t.logs.filter((line) => / lost: /.test(line));

async function expectStored(t: TestApp, numbers: number[], lost = 0) {
  await t.audit.flush();
  expect(await stored(t)).toEqual(numbers);
  expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: numbers.length });
  expect(await counts(t)).toEqual({ queued: 0, lost });
}

describe.each(DATABASES)('the background queue on %s', (name) => {
  const place = usePlace(name);

  test('stores a burst in order', () =>
    withApp(place.db, {}, async (t) => {
      await call(t, range(1, 1200));
      await expectStored(t, range(1, 1200));
    }));

  test('gives up only the entries that the database refuses', () =>
    withApp(place.db, {}, async (t) => {
      await refuseEntries(place.db, "NEW.description IN ('1', '6')");
      await call(t, range(1, 9));
      await expectStored(t, [2, 3, 4, 5, 7, 8, 9], 2);
      expect(lossLines(t).join()).toMatch('the database refuses them (not now)');
    }));

  test('blames no entry while the database refuses them all', () =>
    withApp(place.db, {}, async (t) => {
      const accept = await refuseEntries(place.db);
      await call(t, range(1, 3));
      await eventually(() => expect(t.logs).toContainEqual(WAITING));
      expect(await counts(t)).toEqual({ queued: 3, lost: 0 });
      await accept();
      await eventually(async () => expect(await stored(t)).toEqual([1, 2, 3]));
    }));
});

describe('the background queue', () => {
  const place = usePlace('sqlite');

  test("waits for a transaction that has SQLite's one connection, and outlives its rollback", () =>
    withApp(place.db, {}, async (t) => {
      const undone = t.dataSource.transaction(async () => {
        await call(t, [1, 2]);
        await new Promise((resolve) => setTimeout(resolve, 500));
        expect(await stored(t)).toEqual([]);
        throw new Error('undone');
      });
      await expect(undone).rejects.toThrow('undone');
      await eventually(async () => expect(await stored(t)).toEqual([1, 2]));
      expect(t.logs.filter((line) => line.startsWith('error'))).toEqual([]);
    }));

  test('counts each entry that it has no room for at once, and logs them in a few lines', async () => {
    const t = await withApp(place.db, { audit: { limits: { queuedEntries: 5 } } }, async (t) => {
      const accept = await refuseEntries(place.db);
      await call(t, range(1, 300));
      expect(await counts(t)).toEqual({ queued: 5, lost: 295 });
      await accept();
      await expectStored(t, range(1, 5), 295);
      return t;
    });
    expect(lossLines(t)).toEqual([
      expect.stringMatching(/^error: 1 audit entry was lost: .*limits.queuedEntries/),
      expect.stringMatching(/^error: 294 audit entries were lost: .*spoolDir/),
    ]);
  });

  test('is bounded in bytes too', () =>
    withApp(place.db, { audit: { limits: { queuedBytes: 100_000 } } }, async (t) => {
      const accept = await refuseEntries(place.db);
      await call(t, range(1, 5), { newValues: { text: 'x'.repeat(30_000) } });
      await accept();
      await expectStored(t, [1, 2, 3], 2);
      expect(lossLines(t)[0]).toMatch('limits.queuedBytes');
    }));

  test('ends a flush and a shutdown while nothing can be stored, and says what became of the entries', async () => {
    const t = await startApp(place.db);
    await refuseEntries(place.db);
    await call(t, [1, 2]);
    const failure = await t.audit.flush().catch((error) => error);
    expect(failure).toBeInstanceOf(AuditRecordError);
    expect(failure.message).toMatch('not now (2 wait in memory');
    expect(await counts(t)).toEqual({ queued: 2, lost: 0 });
    await t.close();
    expect(lossLines(t)).toEqual([
      expect.stringMatching(/2 audit entries were lost: the application shut down/),
    ]);
  });
});

onDatabases(['postgres', 'mariadb'], 'the background queue over a network', (name) => {
  const place = usePlace(name);
  let proxy: TcpProxy;
  beforeEach(async () => void (proxy = await startProxy(place.db.url)));
  afterEach(() => proxy.close());
  // The sealer stays out of the way, so that the faults meet the queue.
  const withProxy = (poolSize: number, test: (t: TestApp) => Promise<void>) =>
    withApp(
      place.db,
      { typeorm: { url: proxy.url, poolSize }, audit: { chain: { sealIntervalMs: 60_000 } } },
      test,
    );

  test('loses nothing when the connection is cut and returns', () =>
    withProxy(2, async (t) => {
      await call(t, [1]);
      await t.audit.flush();
      proxy.refuse();
      await call(t, range(2, 20));
      await eventually(() => expect(t.logs).toContainEqual(WAITING));
      proxy.restore();
      await expectStored(t, range(1, 20));
    }));

  test.each([
    ['its answer is lost', 0],
    ['it reaches the server after the retry has begun', 700],
  ])('stores an entry once when a COMMIT succeeds and %s', (_, lateMs) =>
    withProxy(2, async (t) => {
      const answered = proxy.loseAnswerTo('COMMIT', {
        after: name === 'postgres' ? 'audit_record"(' : 'INSERT INTO',
        lateMs,
      });
      await call(t, [1, 2, 3]);
      await answered;
      expect(t.logs).toContainEqual(WAITING);
      await expectStored(t, [1, 2, 3]);
    }),
  );

  test('closes a connection that hangs, and goes on with another', () =>
    withProxy(1, async (t) => {
      expect(await stored(t)).toEqual([]);
      proxy.hang();
      proxy.restore();
      await call(t, [1, 2]);
      await eventually(() => expect(t.logs).toContainEqual(expect.stringContaining('did not answer within')));
      await expectStored(t, [1, 2]);
    }));
});

onDatabases(['mariadb'], 'the background queue', (name) => {
  test('leaves its connection as it found it', () =>
    withApp(name, { typeorm: { poolSize: 1 } }, async (t) => {
      await t.dataSource.query('SET SESSION wait_timeout = 1234');
      await call(t, [1]);
      await expectStored(t, [1]);
      const [row] = await t.dataSource.query('SELECT @@wait_timeout AS idle, RELEASE_ALL_LOCKS() AS locks');
      expect([Number(row.idle), Number(row.locks)]).toEqual([1234, 0]);
    }));
});
