import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Controller, Inject, Post, Req } from '@nestjs/common';
import { AuditDoctor, AuditMask, Audited, PersonalData, generateCheckpointKeys } from 'nestjs-audit-chain';
import type { AuditOptions, DoctorCode } from 'nestjs-audit-chain';
import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm';
import { Invoice, SECRET, Visit, down, ids } from '../forwarding/fixtures.js';
import { withApp, type TestApp } from '../support/app.js';
import { DATABASES, createDatabase, onDatabases, withConnection } from '../support/databases.js';

const folder = mkdtempSync(join(tmpdir(), 'audit-doctor-'));
afterAll(() => rmSync(folder, { recursive: true }));
const { signerKey } = generateCheckpointKeys('example.com/audit');

function sound(store: unknown = join(folder, randomBytes(6).toString('hex'), 'notes')): AuditOptions {
  return {
    chain: { keys: [{ id: 'k', secret: SECRET }], checkpoints: { signerKey, store: store as string } },
  };
}
const check = (t: TestApp) => t.app.get(AuditDoctor).check();
const codes = async (t: TestApp) => (await check(t)).map(({ code }) => code);
const said = async (t: TestApp, code: DoctorCode) =>
  (await check(t)).find((each) => each.code === code)?.message;

describe('the doctor', () => {
  test('misses keys and checkpoints in the quick start', () =>
    withApp('sqlite', { entities: [Invoice] }, async (t) =>
      expect(await codes(t)).toEqual(['keys_missing', 'checkpoints_missing']),
    ));

  test('says that auditing is off', () =>
    withApp('sqlite', { audit: { enabled: false } }, async (t) =>
      expect(await codes(t)).toEqual(['disabled']),
    ));

  test('finds a short secret, and a wrong one', async () => {
    const db = await createDatabase('sqlite');
    const keyed = (secret: string) => ({
      entities: [Invoice],
      audit: { chain: { keys: [{ id: 'k', secret }] } },
    });
    await withApp(db, keyed('short'), async (t) => {
      await t.manager.insert(Invoice, { id: 1 });
      expect(await codes(t)).toContain('key_weak');
    });
    await withApp(db, keyed(SECRET), async (t) => expect((await codes(t))[0]).toBe('key_mismatch'));
    await db.drop();
  });

  writeFileSync(join(folder, 'file'), '');
  test.each<[string, unknown]>([
    ['cannot be read', { save() {}, latest: down }],
    ['cannot be written to', { save: down, latest() {} }],
    ['has no checkpoint but rubbish', { save() {}, latest: () => 'rubbish' }],
    ['is below a file', join(folder, 'file', 'notes')],
  ])('finds a store that %s', (_, store) =>
    withApp('sqlite', { entities: [Invoice], audit: sound(store) }, async (t) =>
      expect(await check(t)).toMatchObject([{ code: 'checkpoint_store', severity: 'error' }]),
    ),
  );

  test('repeats what a verification has found', () =>
    withApp('sqlite', { entities: [Invoice], audit: sound() }, async (t) => {
      await t.manager.insert(Invoice, ids(1, 2));
      await t.chain.seal();
      await t.dataSource.query("UPDATE audit_logs SET event = 'x' WHERE entity_id = '1'");
      await t.chain.verifyChain();
      expect(await codes(t)).toContain('chain_damaged');
    }));

  test('names the columns that look like secrets or personal data, unless they are marked', () => {
    @Entity()
    @Audited()
    class Customer {
      @PrimaryColumn('int') id!: number;
      @Column('text') name!: string;
      @Column('text') email!: string;
      @Column('text') phoneNumber!: string;
      @Column('text') signature!: string;
      @Column('text') @PersonalData() lastName!: string;
      @Column('text') @AuditMask() iban!: string;
      @Column('text') nationality!: string;
      @Column('boolean') notifyByEmail!: boolean;
      @Column('text') companyName!: string;
    }
    const audit = { ...sound(), redact: { harmless: ['Customer.nationality'] } };
    return withApp('sqlite', { entities: [Customer], audit }, async (t) => {
      expect(await said(t, 'secret_columns')).toContain(': Customer.signature. ');
      expect(await said(t, 'personal_columns')).toContain(
        ': Customer.name, Customer.email, Customer.phoneNumber. ',
      );
    });
  });

  test('names the entity and the field that make most entries', () =>
    withApp('sqlite', { entities: [Invoice, Visit], audit: sound() }, async (t) => {
      await t.manager.insert(Invoice, ids(1, 60));
      await t.manager.insert(Visit, ids(1, 60));
      expect(await codes(t)).toEqual([]);
      for (const note of ['a', 'b'])
        await t.manager.createQueryBuilder().update(Invoice).set({ note }).execute();
      expect(await said(t, 'noisy_entity')).toMatch(
        /^Invoice makes 180 of the newest 240 .* change only note\./,
      );
    }));
});

describe.each(['orm', 'database'] as const)("requests without a user, with capture: '%s'", (capture) => {
  let next = 0;
  @Controller()
  class Invoices {
    constructor(@Inject(DataSource) private readonly dataSource: DataSource) {}

    @Post('invoices')
    async add(@Req() request: { headers: Record<string, string>; user?: object }) {
      if (request.headers.user) request.user = { id: request.headers.user };
      await this.dataSource.manager.insert(Invoice, ids(++next * 10, next * 10 + 1));
    }
  }
  const setup = () => ({
    entities: [Invoice],
    controllers: [Invoices],
    http: 'express' as const,
    audit: { ...sound(), capture },
  });

  test('get one warning after twenty in a row, and a finding until most have one', () =>
    withApp('sqlite', setup(), async (t) => {
      async function post(times: number, headers = {}) {
        for (let sent = 0; sent < times; sent++)
          await fetch(`${t.url}/invoices`, { method: 'POST', headers });
        await t.chain.seal();
        return t.logs.filter((line) => line.includes('with no user')).length;
      }
      await t.manager.insert(Invoice, ids(100_000, 100_030));
      expect([await post(19), await post(1, { user: '7' }), await post(19)]).toEqual([0, 0, 0]);
      expect([await post(1), await post(21)]).toEqual([1, 1]);
      expect(await said(t, 'users_missing')).toMatch(/^49 of the last 50 requests .* at "\/invoices"/);
      await post(25, { user: '7' });
      expect(await said(t, 'users_missing')).toBeUndefined();
    }));
});

describe.each(DATABASES)('the doctor on %s', (name) => {
  test('finds rows without a baseline and triggers that lack a column, until both are mended', () =>
    withApp(name, { entities: [Invoice], audit: { ...sound(), capture: 'database' } }, async (t) => {
      const grave = async () => (await codes(t)).filter((code) => code !== 'rights_wide');
      await t.manager.insert(Invoice, { id: 1 });
      expect(await grave()).toEqual([]);
      await t.audit.withoutAudit(() => t.manager.insert(Invoice, { id: 2 }));
      expect(await said(t, 'baseline_missing')).toMatch(/^Invoice has rows/);
      await t.query.baseline();
      expect(await grave()).toEqual([]);
      await withConnection(t.db.options, (plain) =>
        plain.query('ALTER TABLE invoice RENAME COLUMN note TO remark'),
      );
      expect(await said(t, 'triggers')).toContain('"invoice"');
    }));
});

onDatabases(['postgres', 'mariadb'], 'rights', (name) => {
  test("are too wide for the tables' owner, and not for a user who can only append", async () => {
    const db = await createDatabase(name);
    await withApp(db, { entities: [Invoice], audit: sound() }, async (t) =>
      expect(await said(t, 'rights_wide')).toContain('UPDATE on audit_logs, DELETE on audit_logs'),
    );
    const user = `doctor_${randomBytes(4).toString('hex')}`;
    const grants = {
      'SELECT, INSERT': ['audit_logs', 'audit_chain'],
      'SELECT, INSERT, UPDATE, DELETE': [
        'invoice',
        'audit_waiting',
        'audit_outbox',
        'audit_head',
        'audit_cursors',
      ],
    };
    await withConnection(db.options, async (admin) => {
      await admin.query(`CREATE USER ${user} ${name === 'postgres' ? 'PASSWORD' : 'IDENTIFIED BY'} 'test'`);
      try {
        for (const [rights, tables] of Object.entries(grants))
          for (const table of tables) await admin.query(`GRANT ${rights} ON ${table} TO ${user}`);
        const url = Object.assign(new URL(db.url), { username: user, password: 'test' }).href;
        const setup = {
          entities: [Invoice],
          audit: { ...sound(), capture: 'orm' as const },
          typeorm: { url, synchronize: false },
        };
        await withApp(db, setup, async (t) => expect(await check(t)).toEqual([]));
      } finally {
        if (name === 'postgres') await admin.query(`DROP OWNED BY ${user}`);
        await admin.query(`DROP USER ${user}`);
      }
    });
    await db.drop();
  });
});
