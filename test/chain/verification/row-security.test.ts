import { AuditHealthIndicator, AuditLifecycleService } from 'nestjs-audit-chain';
import { withApp } from '../../support/app.js';
import type { TestApp } from '../../support/app.js';
import { onDatabases } from '../../support/databases.js';

/** A built-in role that is no superuser. */
const ROLE = 'pg_read_all_stats';
const OWN = "tenant_id = current_setting('app.tenant', true)";

onDatabases(['postgres'], 'row-level security on the entries', (name) => {
  const under = (policy: string, check: (limited: TestApp, owner: TestApp) => Promise<void>) =>
    withApp(name, {}, async (owner) => {
      await owner.audit.run({ tenantId: 'north', userId: 1 }, () => owner.audit.record(null, 'seen'));
      await owner.chain.seal();
      await owner.dataSource.query(`
        GRANT ALL ON ALL TABLES IN SCHEMA public TO ${ROLE}; GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO ${ROLE};
        ALTER TABLE audit_logs ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON audit_logs USING (${policy})`);
      const typeorm = { synchronize: false, extra: { options: `-c role=${ROLE}` } };
      await withApp(owner.db, { typeorm }, (limited) => check(limited, owner));
    });

  test('is named as the cause where it hides some', () =>
    under(OWN, async ({ app, chain, logs }) => {
      const cause = /Row-level security applies to table "audit_logs"/;
      const lifecycle = app.get(AuditLifecycleService);
      expect(logs.join()).toMatch(cause);
      await expect(chain.verifyChain()).rejects.toThrow(cause);
      await expect(lifecycle.erase({ userId: 1, reason: 'Ticket' })).rejects.toThrow(cause);
      await expect(lifecycle.exportSubject({ userId: 1 })).rejects.toThrow(cause);
      await expect(lifecycle.prune({ before: new Date() })).rejects.toThrow(cause);
      const { audit } = await app.get(AuditHealthIndicator).isHealthy();
      expect(audit).toMatchObject({ status: 'down', message: expect.stringMatching(cause) });
      expect(audit.errors).toBeUndefined();
    }));

  test('works with a policy that admits all while no tenant is set, and hides no tampering', () =>
    under(`COALESCE(current_setting('app.tenant', true), '') = '' OR ${OWN}`, async (limited, owner) => {
      await limited.dataSource.transaction(async (manager) => {
        await manager.query("SET LOCAL app.tenant = 'south'");
        await limited.audit.record(null, 'seen', { tenantId: 'south' });
        expect(await limited.query.count()).toBe(1);
      });
      expect(await limited.chain.verifyChain()).toMatchObject({ valid: true, checked: 2 });
      await owner.dataSource.query("UPDATE audit_logs SET event = 'other' WHERE id = 1");
      expect(await limited.chain.verifyChain()).toMatchObject({ valid: false });
    }));
});
