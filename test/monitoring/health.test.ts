import { Controller, Get } from '@nestjs/common';
import { HealthCheck, HealthCheckService, TerminusModule } from '@nestjs/terminus';
import { AuditHealthIndicator, AuditLifecycleService } from 'nestjs-audit-chain';
import type { AuditHealthOptions } from 'nestjs-audit-chain';
import { eventually, withApp } from '../support/app.js';
import type { TestApp } from '../support/app.js';
import { DATABASES } from '../support/databases.js';
import {
  Draft,
  Item,
  K1,
  Visit,
  database,
  everything,
  folder,
  outsider,
  setup,
  signerKey,
  verifierKey,
  write,
} from '../chain/fixtures.js';
import { Intruder } from '../chain/intruder.js';

@Controller('health')
class HealthController {
  constructor(
    private readonly health: HealthCheckService,
    private readonly audit: AuditHealthIndicator,
  ) {}

  @Get()
  @HealthCheck()
  check() {
    return this.health.check([() => this.audit.isHealthy('trail')]);
  }
}

const probe = async (t: TestApp, options?: AuditHealthOptions) =>
  (await t.app.get(AuditHealthIndicator).check('audit', options)).audit;
const setUser = (t: TestApp, sequence: number, user: string) =>
  t.dataSource.query(
    `UPDATE audit_logs SET user_id = ${user} WHERE id = (SELECT entry_id FROM audit_chain WHERE seq = ${sequence})`,
  );

describe.each(DATABASES)('the health indicator on %s', (name) => {
  test('gives terminus 200, then 503 from a finding until a full verification is clean', () => {
    let alerts = 0;
    const web = { http: 'express' as const, imports: [TerminusModule], controllers: [HealthController] };
    return withApp(name, { ...setup({ keys: [K1], alerts: () => alerts++ }), ...web }, async (t) => {
      const get = async () => {
        const response = await fetch(`${t.url}/health`);
        return [response.status, ((await response.json()) as any).details.trail];
      };
      await write(t, 3);
      const figures = { sequence: 3, unchecked: 0, waiting: 0, lagMs: 0, sinks: [], queued: 0, lost: 0 };
      expect(await get()).toEqual([200, { status: 'up', ...figures, checkpointAt: null, verifiedAt: null }]);

      await setUser(t, 2, "'x'");
      const down = [503, { status: 'down', errors: [{ reason: 'entry_altered', entryId: '2' }] }];
      expect(await get()).toMatchObject(down);
      await setUser(t, 2, 'NULL');
      await t.chain.verifyChain({ type: Item });
      expect(await get()).toMatchObject(down);
      await t.chain.verifyChain();
      expect(await get()).toMatchObject([200, { status: 'up', verifiedAt: expect.any(String) }]);
      expect(alerts).toBe(1);
    });
  });

  test('reads only the newest links at first, and then every link that is new', () =>
    withApp(name, setup(), async (t) => {
      await write(t, 300);
      await setUser(t, 1, "'x'");
      expect(await probe(t)).toMatchObject({ status: 'up', sequence: 300 });
      await write(t, 300);
      await setUser(t, 301, "'x'");
      expect(await probe(t)).toMatchObject({ status: 'down', errors: [{ sequence: 301 }] });
    }));

  test('is down after a restart, until the damage is repaired', async () => {
    const db = await database(name);
    await withApp(db, setup(), async (t) => {
      await write(t, 300);
      await setUser(t, 1, "'x'");
      await outsider(t.dataSource).verifyChain();
      expect(await t.dataSource.query('SELECT name FROM audit_cursors')).toEqual([]);
      await t.chain.verifyChain();
    });
    await withApp(db, setup(), async (t) => {
      expect(await probe(t)).toMatchObject({
        status: 'down',
        errors: [{ reason: 'entry_altered', sequence: 1 }],
      });
      expect(await t.app.get(AuditLifecycleService).prune(everything(Draft))).toMatchObject({ heldBack: 0 });
      await setUser(t, 1, 'NULL');
    });
    await withApp(db, setup(), async (t) => {
      expect(await probe(t)).toMatchObject({ status: 'up', verifiedAt: expect.any(String) });
      expect(await t.dataSource.query('SELECT name FROM audit_cursors')).toEqual([]);
    });
  });

  test('is down while the store refuses checkpoints', () => {
    let isFull = true;
    const store = {
      latest: () => undefined,
      save: () => (isFull ? Promise.reject(new Error('disk full')) : undefined),
    };
    return withApp(name, setup({ checkpoints: { signerKey, store } }), async (t) => {
      await expect(t.chain.checkpoint()).rejects.toThrow('disk full');
      expect(await probe(t)).toMatchObject({ status: 'down', message: expect.stringContaining('disk full') });
      isFull = false;
      await t.chain.checkpoint();
      expect((await probe(t)).status).toBe('up');
    });
  });

  test('stays up through prunes of the links that it has seen', () =>
    withApp(name, setup({ keys: [K1] }), async (t) => {
      await write(t, 2);
      for (const type of [Draft, undefined]) {
        await write(t, 260, Draft);
        expect(await probe(t)).toMatchObject({ status: 'up' });
        await t.app.get(AuditLifecycleService).prune(everything(type));
        expect(await probe(t)).toMatchObject({ status: 'up' });
      }
    }));

  test('sees a cut tail by what it saw before', () =>
    withApp(name, setup(), async (t) => {
      await write(t, 4);
      await probe(t);
      await new Intruder(t.dataSource).cutAfter(2);
      expect((await probe(t)).errors).toMatchObject([
        { reason: 'head_mismatch', message: expect.stringContaining('health probe') },
      ]);
    }));

  test("reports the sealer's lag, and is down when that is too long", () =>
    withApp(name, setup(), async (t) => {
      await t.manager.insert(Item, [{ id: 1 }, { id: 2 }]);
      await eventually(async () => expect((await probe(t)).lagMs).toBeGreaterThan(20));
      expect(await probe(t)).toMatchObject({ status: 'up', waiting: 2 });
      expect(await probe(t, { maxLagMs: 10 })).toMatchObject({
        status: 'down',
        message: expect.stringContaining('to be sealed'),
      });
      await t.chain.seal();
      expect(await probe(t, { maxLagMs: 10 })).toMatchObject({ status: 'up', waiting: 0, lagMs: 0 });
    }));
});

describe('the health indicator', () => {
  test("sees a cut tail on its first probe by the store's checkpoint", () => {
    const store = folder();
    return withApp('sqlite', setup({ checkpoints: { verifierKeys: verifierKey, store } }), async (t) => {
      await write(t, 4);
      await outsider(t.dataSource, { checkpoints: { signerKey, store } }).checkpoint();
      await new Intruder(t.dataSource).cutAfter(2);
      expect(await probe(t)).toMatchObject({
        errors: [{ reason: 'checkpoint_mismatch' }],
        checkpointAt: expect.any(String),
      });
    });
  });

  test('answers at once after a burst, and works through it in the background', () =>
    withApp('sqlite', setup(), async (t) => {
      await probe(t);
      await write(t, 2100);
      await setUser(t, 1, "'x'");
      expect(await probe(t)).toMatchObject({ status: 'up', unchecked: 2100 });
      await eventually(async () =>
        expect(await probe(t)).toMatchObject({ status: 'down', errors: [{ sequence: 1 }] }),
      );
    }));

  test('looks only at the newest of many light entries, and goes down when a full verification finds more', () =>
    withApp('sqlite', setup(), async (t) => {
      await write(t, 1);
      await new Intruder(t.dataSource).insert(2);
      await write(t, 2000, Visit);
      expect((await probe(t)).status).toBe('up');
      await t.chain.verifyChain();
      expect(await probe(t)).toMatchObject({ status: 'down', errors: [{ reason: 'entry_unsealed' }] });
    }));

  test("is not taken down by a caller's bad checkpoint", () =>
    withApp('sqlite', setup({ checkpoints: { signerKey } }), async (t) => {
      expect((await t.chain.verifyChain({ checkpoint: 'nonsense' })).valid).toBe(false);
      expect((await probe(t)).status).toBe('up');
    }));

  test('is down only for as long as it cannot check', () => {
    let latest: () => Promise<undefined>;
    let release!: (nothing: undefined) => void;
    const store = { save: () => undefined, latest: () => latest() };
    return withApp('sqlite', setup({ checkpoints: { verifierKeys: verifierKey, store } }), async (t) => {
      latest = () => Promise.reject(new Error('bucket is down'));
      expect(await probe(t)).toMatchObject({
        status: 'down',
        message: expect.stringContaining('bucket is down'),
      });
      const hanging = new Promise<undefined>((resolve) => (release = resolve));
      latest = () => hanging;
      expect(await probe(t, { timeoutMs: 30 })).toMatchObject({
        status: 'down',
        message: expect.stringContaining('within 30 ms'),
      });
      release(undefined);
      expect((await probe(t)).status).toBe('up');
    });
  });

  test('reports lost entries and sinks that are behind', () => {
    const customLogger = (_: unknown, fields: any) =>
      fields.event === 'bad' ? Promise.reject(new Error('no')) : fields;
    const sinks = [{ name: 'siem', write: () => Promise.reject(new Error('refused')) }];
    return withApp('sqlite', { ...setup(), audit: { onError: 'log', customLogger, sinks } }, async (t) => {
      await t.audit.record(null, 'bad');
      await write(t, 2);
      await eventually(async () =>
        expect(await probe(t)).toMatchObject({
          status: 'up',
          lost: 1,
          sinks: [{ name: 'siem', behind: 2, error: expect.stringContaining('refused') }],
        }),
      );
    });
  });
});
