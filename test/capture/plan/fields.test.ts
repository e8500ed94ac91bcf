import { AuditExclude, AuditMask, Audited, PersonalData, REDACTED } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryGeneratedColumn, UpdateDateColumn, VersionColumn } from 'typeorm';
import { brief, useApp, withApp } from '../../support/app.js';
import { DATABASES } from '../../support/databases.js';

@Entity()
@Audited<Account>({ exclude: ['last_seen'], mask: ['iban'] })
class Account {
  @PrimaryGeneratedColumn() id: number;
  @Column({ default: '' }) name: string;
  @Column({ default: '' }) @PersonalData() email: string;
  @Column({ default: '' }) iban: string;
  @Column({ default: '' }) @AuditMask() salary: string;
  @Column({ default: '', select: false }) hidden: string;
  @Column({ default: '' }) PASS_word: string;
  @Column({ default: '' }) badge: string;
  @Column({ default: 0, name: 'last_seen' }) lastSeen: number;
  @Column({ default: 0 }) @AuditExclude() cache: number;
  @Column({ default: 0 }) everywhere: number;
  @Column('simple-json', { nullable: true }) settings: object | null;
  @UpdateDateColumn() updatedAt: Date;
  @VersionColumn() version: number;
}

@Entity()
@Audited({ include: ['status'], name: 'Parcel' })
class Shipment {
  @PrimaryGeneratedColumn() id: number;
  @Column() status: string;
  @Column() weight: number;
}

@Entity()
class Plain {
  @PrimaryGeneratedColumn() id: number;
  @Column({ default: '' }) password: string;
}

@Entity('sessions')
@Audited()
class Session {
  @PrimaryGeneratedColumn() id: number;
  @Column() n: number;
}

describe.each(DATABASES)('field rules on %s', (name) => {
  const t = useApp(name, {
    entities: [Account, Shipment, Plain, Session],
    audit: { excludeFields: ['everywhere'], excludeEntities: ['sessions'], redact: ['badge'] },
  });
  const account = async (values: Partial<Account> = {}) => {
    const { id } = await t.manager.save(t.manager.create(Account, values));
    return { id, stored: (await t.take()).at(-1)!.newValues };
  };

  test('excluded fields are not mentioned, and masked ones never reach the table', async () => {
    const secret = 'hunter2';
    const settings = { cache: 'kept below the top level', list: [{ 'Api-Key': secret }] };
    const { id, stored } = await account({
      name: 'a',
      email: 'a@example.com',
      iban: secret,
      salary: secret,
      hidden: secret,
      PASS_word: secret,
      badge: secret,
      settings,
    });
    expect(stored).toEqual({
      id,
      name: 'a',
      email: 'a@example.com',
      iban: REDACTED,
      salary: REDACTED,
      hidden: REDACTED,
      PASS_word: REDACTED,
      badge: REDACTED,
      settings: { cache: 'kept below the top level', list: [{ 'Api-Key': REDACTED }] },
      updatedAt: expect.any(String),
      version: 1,
    });
    expect(JSON.stringify(await t.manager.query('SELECT * FROM audit_logs'))).not.toContain(secret);
  });

  test.each(['hidden', 'iban', 'PASS_word'])(
    'a change of only the masked field %s gives one entry',
    async (field) => {
      const { id } = await account();
      await t.manager.update(Account, id, { [field]: 'new' });
      expect(await t.take()).toMatchObject([
        { oldValues: { [field]: REDACTED }, newValues: { [field]: REDACTED } },
      ]);
    },
  );

  test('a change of only excluded fields, the update date and the version gives none', async () => {
    const { id } = await account();
    await t.manager.update(Account, id, { lastSeen: 1, cache: 1, everywhere: 1 });
    await t.manager.update(Account, id, { name: '' });
    expect((await t.manager.findOneByOrFail(Account, { id })).version).toBe(3);
    expect(await t.take()).toEqual([]);
  });

  test('personal values are stored apart from the others', async () => {
    const { id } = await account({ email: 'old@example.com' });
    await t.manager.update(Account, id, { email: 'new@example.com' });
    const [entry] = await t.take();
    expect([entry.oldValues!.email, entry.newValues!.email]).toEqual(['old@example.com', 'new@example.com']);
    const [{ personal_values, ...rest }] = await t.manager.query(
      `SELECT * FROM audit_logs WHERE id = ${entry.id}`,
    );
    expect(personal_values).toContain('new@example.com');
    expect(JSON.stringify(rest)).not.toContain('example.com');
  });

  test('with personal fields, a creation still has no old values and a deletion no new ones', async () => {
    await t.manager.remove(await t.manager.save(t.manager.create(Account, { email: 'a@example.com' })));
    const [created, deleted] = await t.take();
    expect([created.oldValues, deleted.newValues]).toEqual([null, null]);
  });

  test('with include, only those fields count', async () => {
    const { id } = await t.manager.save(Shipment, { status: 'packed', weight: 1 });
    await t.manager.update(Shipment, id, { weight: 2 });
    expect((await t.take()).map(brief)).toEqual([['created', 'Parcel', `${id}`, null, { status: 'packed' }]]);
  });

  test('undecorated and excluded entities give no entry', async () => {
    await t.manager.save(Plain, { password: 'a' });
    await t.manager.save(Session, { n: 1 });
    expect(await t.take()).toEqual([]);
  });

  test('auditAll covers undecorated entities, and the default redaction can be replaced', () =>
    withApp(
      name,
      {
        entities: [Plain, Session],
        audit: { auditAll: true, excludeEntities: ['Session'], redact: { names: [], defaults: false } },
      },
      async (all) => {
        await all.manager.save(Plain, { password: 'shown' });
        await all.manager.save(Session, { n: 1 });
        expect((await all.take()).map(brief)).toEqual([
          ['created', 'Plain', '1', null, { id: 1, password: 'shown' }],
        ]);
      },
    ));
});
