import { Test } from '@nestjs/testing';
import {
  AuditEvent,
  AuditHealthIndicator,
  AuditLifecycleService,
  AuditModule,
  AuditService,
  Audited,
} from 'nestjs-audit-chain';
import { Entity, PrimaryColumn } from 'typeorm';
import { startApp, withApp } from '../support/app.js';
import { DATABASES } from '../support/databases.js';

@Entity()
@Audited()
class Task {
  @PrimaryColumn() id: number;
}

class Reviews {
  @AuditEvent('reviewed', { entity: Task, id: () => 1 })
  async review() {
    return 'done';
  }
}

test('with enabled: false the services work, nothing is recorded, and there is one warning', () =>
  withApp('sqlite', { entities: [Task], providers: [Reviews], audit: { enabled: false } }, async (t) => {
    const task = await t.audit.run({ userId: 7 }, () => t.manager.save(t.manager.create(Task, { id: 1 })));
    await t.audit.record(task, 'approved');
    expect(await t.app.get(Reviews).review()).toBe('done');
    expect([await t.entries(), await t.query.history(task), await t.query.count()]).toEqual([[], [], 0]);
    expect(await t.app.get(AuditHealthIndicator).isHealthy()).toMatchObject({ audit: { status: 'up' } });
    expect(await t.manager.query("SELECT name FROM sqlite_master WHERE name LIKE 'audit%'")).toEqual([]);
    expect(t.logs.filter((line) => !line.startsWith('log'))).toEqual([expect.stringContaining('turned off')]);
  }));

test('calls that would claim to have checked or destroyed something are refused', () =>
  withApp('sqlite', { entities: [Task], audit: { enabled: false } }, async (t) => {
    const erase = t.app.get(AuditLifecycleService).erase({ userId: 7, reason: 'Asked' });
    await expect(erase).rejects.toThrow('erase() needs the trail');
    await expect(t.chain.verifyChain()).rejects.toThrow('"enabled: false"');
    expect(() => t.query.report()).toThrow('report() needs the trail');
    expect(await t.chain.canProve()).toBe(false);
    const drifts = t.query.streamDrift(Task);
    await new Promise((resolve) => setImmediate(resolve));
    await expect(drifts[Symbol.asyncIterator]().next()).rejects.toThrow('"enabled: false"');
  }));

test('it needs no data source', async () => {
  const module = await Test.createTestingModule({
    imports: [AuditModule.forRoot({ enabled: false })],
  }).compile();
  expect(module.get(AuditService).batch(() => 1)).toBe(1);
  await module.close();
});

(DATABASES.includes('postgres') ? test : test.skip)(
  'an emulator of the driver is refused, with the way out',
  async () => {
    // Like pg-mem, it gives rows as objects whatever it is asked for.
    const prepare = ({ driver }: any) => {
      const obtain = driver.obtainMasterConnection.bind(driver);
      driver.obtainMasterConnection = async () => {
        const [client, release] = await obtain();
        const query = (given: any, ...rest: unknown[]) => client.query(given.text ?? given, ...rest);
        return [Object.assign(Object.create(client), { query }), release];
      };
    };
    await expect(startApp('postgres', { prepare })).rejects.toThrow(
      /pg-mem is not supported.*"enabled: false"/,
    );
  },
);
