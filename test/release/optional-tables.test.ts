// What options have stored must open whole in every later release. Never change a fixture to make a test here pass.
import { readFileSync } from 'node:fs';
import { AuditLifecycleService } from 'nestjs-audit-chain';
import type { AuditOptions } from 'nestjs-audit-chain';
import { verifyConsistency, verifyReceipt } from 'nestjs-audit-chain/verify';
import { shell } from '../capture/triggers/fixtures.js';
import { Invoice, billing } from '../fixtures/billing.js';
import { dumpName, load } from '../fixtures/dump.js';
import { Customer, VERIFIER_KEY } from '../fixtures/shop.js';
import { withDatabase } from '../lifecycle/fixtures.js';
import { brief, withApp } from '../support/app.js';
import type { TestApp } from '../support/app.js';
import { onDatabases } from '../support/databases.js';

onDatabases(['sqlite', 'postgres', 'mariadb'], 'the optional tables of format 1', (name) => {
  const read = (file: string) =>
    readFileSync(new URL(`../fixtures/format-1-optional/${name}/${file}`, import.meta.url));
  const stored = JSON.parse(read('entries.json').toString());

  const open = (audit: AuditOptions, test: (t: TestApp) => Promise<void>, ...before: string[]) =>
    withDatabase(name, async (db) => {
      await load(db, read(dumpName(name)));
      expect(await shell(db, 'SELECT id FROM audit_inbox')).toHaveLength(3);
      await shell(db, ...before);
      await withApp(db, billing(audit), test);
    });

  test.each([false, true])('give up what waits in the inbox, with migrate: %s', (migrate) =>
    open(
      { migrate },
      async (t) => {
        const entries = await t.entries();
        expect(JSON.parse(JSON.stringify(entries.slice(0, stored.length)))).toEqual(stored);
        const drained = entries.slice(stored.length);
        expect(drained.map(brief)).toEqual([
          ['updated', 'Invoice', '1', { total: 10 }, { total: 11 }],
          ['created', 'Voucher', '3', null, expect.objectContaining({ id: 3 })],
          ['updated', 'Invoice', '2', { total: 20 }, { total: 21 }],
        ]);
        expect(drained).toMatchObject([
          { userId: 'ana', ipAddress: '192.0.2.1', tenantId: 'zürich', meta: { reason: 'Ticket 2' } },
          { userType: 'database' },
          { userType: 'database' },
        ]);
        expect(await t.chain.verifyChain()).toMatchObject({ valid: true, erased: 1, pruned: 1, waiting: 0 });
        expect(t.logs.filter((line) => !line.startsWith('log:'))).toEqual([]);
      },
      // The stored triggers record this, while no application runs.
      'UPDATE invoice SET total = 21 WHERE id = 2',
    ),
  );

  test('grow the tree from where it was', () =>
    open({}, async (t) => {
      const { entry, checkpoint } = verifyReceipt(read('receipt.json'), VERIFIER_KEY);
      const entries = await t.entries();
      for (const { id } of entries)
        expect(verifyReceipt(await t.chain.prove(id), VERIFIER_KEY).entry).toMatchObject({ id });
      expect(verifyReceipt(await t.chain.prove(stored[0].id), VERIFIER_KEY).entry).toEqual(entry);
      for (const older of [checkpoint.note, read('tree-checkpoint.txt').toString()]) {
        const newer = verifyConsistency(older, await t.chain.proveConsistency(older), VERIFIER_KEY);
        expect(newer.size).toBe(stored.at(-1).sequence + 2);
      }
    }));

  test("know a record's children, and keep them under its hold", () =>
    open({}, async (t) => {
      const lifecycle = t.app.get(AuditLifecycleService);
      expect(await lifecycle.holds()).toMatchObject([{ entityId: '1', children: true, reason: 'Case 1' }]);
      const before = new Date(Date.now() + 1000);
      const pruned = await lifecycle.prune({ before, type: Invoice, includeChained: true });
      expect(pruned).toMatchObject({ deleted: 1, held: 2 });
      const history = await t.query.history(Customer, 1, { children: true });
      expect(history.filter(({ kind }) => kind === 'change').map((each) => brief(each).slice(0, 3))).toEqual([
        ['created', 'Customer', '1'],
        ['created', 'Invoice', '1'],
        ['updated', 'Invoice', '1'],
      ]);
    }));

  test('have a receipt that fails once it is changed', () => {
    const changed = read('receipt.json').toString().replace('Grüße', 'grüße');
    expect(() => verifyReceipt(changed, VERIFIER_KEY)).toThrow(
      expect.objectContaining({ name: 'ProofError' }),
    );
  });
});
