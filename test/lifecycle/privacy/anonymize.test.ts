import { AuditExclude, AuditLifecycleService, Audited, ERASED, PersonalData } from 'nestjs-audit-chain';
import { Column, DeleteDateColumn, Entity, ManyToOne, PrimaryColumn, VersionColumn } from 'typeorm';
import { useApp } from '../../support/app.js';
import { DATABASES, onDatabases } from '../../support/databases.js';
import { Item, reasons, stored, withLifecycle } from '../fixtures.js';

const reversed = (text: string) => [...text].reverse().join('');

class Address {
  @Column() street: string;
  @Column({ type: 'varchar', nullable: true }) floor: string | null;
}

@Entity()
@Audited()
class Patient {
  @PrimaryColumn() id: number;
  @PersonalData() @Column({ unique: true }) email: string;
  @PersonalData() @Column({ length: 1, unique: true }) initial: string;
  @PersonalData() @Column({ length: 4, update: false }) name: string;
  @PersonalData() @Column({ select: false, transformer: { to: reversed, from: reversed } }) passport: string;
  @PersonalData() @AuditExclude() @Column('simple-json') notes: object;
  @PersonalData() @Column('date') born: string;
  @PersonalData() @Column() seen: Date;
  @PersonalData() @Column({ unique: true }) number: number;
  @PersonalData() @Column() smokes: boolean;
  @PersonalData() @Column('simple-enum', { enum: ['unknown', 'a', 'b'] }) blood: string;
  @PersonalData() @Column(() => Address) address: Address;
  @Column({ default: 'east' }) ward: string;
  @VersionColumn() version: number;
  @DeleteDateColumn() deletedAt: Date;
}

@Entity()
@Audited()
class Seat {
  @PrimaryColumn() line: string;
  @PrimaryColumn() place: number;
  @PersonalData() @ManyToOne(() => Item, { nullable: false }) holder: Item;
}

@Entity()
@Audited()
class Login {
  @PersonalData() @PrimaryColumn() email: string;
}

function patient(id: number) {
  return {
    id,
    email: `secret-${id}@example.com`,
    initial: '!#$%&()*+,-./:;<=>'[id],
    name: 'Anna',
    passport: 'secret-passport',
    notes: { text: 'secret note' },
    born: '1984-05-06',
    seen: new Date('2024-01-02T03:04:05Z'),
    number: -id,
    smokes: true,
    blood: 'b',
    address: { street: 'secret street', floor: 'secret floor' },
  };
}

describe.each(DATABASES)('anonymize on %s', (name) => {
  const shown: unknown[] = [];
  const t = useApp(name, {
    entities: [Patient, Seat, Item, Login],
    typeorm: { poolSize: 4 },
    audit: { customLogger: (args, fields) => (shown.push(args.previousDoc), fields) },
  });
  const lifecycle = () => t.app.get(AuditLifecycleService);
  const personalData = async (id: number) =>
    (await lifecycle().exportSubject({ entity: Patient, id })).personalData;

  test('replaces every personal column with a value that it accepts, and erases the trail', async () => {
    await t.manager.insert(Patient, patient(1));
    await t.manager.softDelete(Patient, 1);
    const { id, address, ...personal } = patient(1);
    expect(await personalData(id)).toEqual({
      ...personal,
      'address.street': address.street,
      'address.floor': address.floor,
    });
    shown.length = 0;

    const result = await t.audit.run({ userId: 'admin' }, () => lifecycle().anonymize(Patient, 1));
    expect(result).toMatchObject({ anonymized: true, erased: 1 });
    expect(await personalData(1)).toEqual({
      email: expect.stringMatching(/^anonymized-\w{16}$/),
      initial: expect.stringMatching(/^\w$/),
      name: 'anon',
      passport: 'anonymized',
      notes: {},
      born: '1970-01-02',
      seen: new Date('1970-01-02'),
      number: expect.any(Number),
      smokes: false,
      blood: 'unknown',
      'address.street': 'anonymized',
      'address.floor': null,
    });
    expect(await stored(t)).not.toMatch(/secret|Anna|1984-05/);
    expect(shown).toEqual([]);
    // With no part erased, this is the entry as it was first stored.
    expect((await t.query.history(Patient, 1)).at(-1)).toMatchObject({
      event: 'updated',
      userId: 'admin',
      erased: [],
      oldValues: { email: ERASED, name: ERASED, 'address.floor': ERASED, version: 2 },
      newValues: { name: 'anon', passport: '***REDACTED***', version: 3 },
    });
    expect(await t.query.findDrift(Patient)).toEqual([]);
    expect(await reasons(t)).toEqual([]);
  });

  test('keeps unique columns unique, however short they are', async () => {
    const ids = Array.from({ length: 12 }, (_, at) => at + 2);
    await t.manager.insert(Patient, ids.map(patient));
    for (const id of ids) await lifecycle().anonymize(Patient, id);
    const all = await t.manager.find(Patient, { withDeleted: true });
    expect(new Set(all.map(({ initial }) => initial)).size).toBe(13);
    expect(JSON.stringify(all)).not.toContain('secret');
  });

  test('takes values of the caller, and keeps excluded fields out of the reason', async () => {
    await t.manager.insert(Patient, patient(14));
    await lifecycle().anonymize('Patient', '14', {
      values: { email: 'gone@example.invalid' },
      reason: 'See secret note',
    });
    expect(await personalData(14)).toMatchObject({ email: 'gone@example.invalid' });
    expect(await stored(t)).not.toContain('secret');
  });

  test('erases the trail of a row that is gone, and touches no row for an id that is none', async () => {
    await t.manager.insert(Patient, [patient(15), patient(16)]);
    await t.manager.delete(Patient, 15);
    expect(await lifecycle().anonymize(Patient, 15)).toMatchObject({ anonymized: false, erased: 2 });
    for (const id of ['16abc', "16' OR '1'='1"]) {
      expect(await lifecycle().anonymize(Patient, id)).toMatchObject({ anonymized: false, erased: 0 });
    }
    expect(await personalData(16)).toMatchObject({ name: 'Anna' });
  });

  test('finds a composite key, and asks for a value where it has no placeholder', async () => {
    await t.manager.insert(Item, [{ id: 1 }, { id: 2 }]);
    const key = { line: "a:b?$1'", place: 1 };
    await t.manager.insert(Seat, { ...key, holder: { id: 1 } });
    await expect(lifecycle().anonymize(Seat, key)).rejects.toThrow('Seat.holder is NOT NULL');
    expect((await t.query.history(Seat, key))[0].erased).toEqual([]);
    await lifecycle().anonymize(Seat, key, { values: { holder: 2 } });
    expect((await lifecycle().exportSubject({ entity: Seat, id: key })).personalData).toEqual({ holder: 2 });
  });

  test.each([
    [Item, 1, {}, 'Item has no personal fields'],
    ['file', 1, {}, '"file" is none'],
    [Patient, undefined, {}, 'an entity and no id'],
    [Patient, 16, { values: { emial: 'x' } }, 'Did you mean "email"?'],
    [Login, 'ann@example.com', {}, 'Login.email is personal and is a key'],
    [Seat, 'a', {}, 'Seat has a composite key'],
  ])('refuses %p with %p and %j', (entity, id, options, message) =>
    expect(lifecycle().anonymize(entity, id, options)).rejects.toThrow(message),
  );
});

onDatabases(['postgres', 'mariadb'], 'anonymize', (name) => {
  const isPostgres = name === 'postgres';

  @Entity()
  @Audited({ personal: ['token', 'profile', 'tags', 'address', 'wakes', 'visited', 'salary', 'photo'] })
  class Device {
    @PrimaryColumn() id: string;
    @Column({ type: isPostgres ? 'uuid' : 'char', length: isPostgres ? undefined : 36, unique: true })
    token: string;
    @Column(isPostgres ? 'jsonb' : 'json') profile: object;
    @Column(isPostgres ? { type: 'text', array: true } : { type: 'simple-array' }) tags: string[];
    @Column(isPostgres ? 'inet' : 'tinytext') address: string;
    @Column('time') wakes: string;
    @Column(isPostgres ? 'timestamptz' : 'timestamp') visited: Date;
    @Column('decimal', { precision: 5, scale: 2, unique: true }) salary: string;
    @Column(isPostgres ? 'bytea' : 'blob') photo: Buffer;
  }

  test("has placeholders for the server's own types, and erases under the key as the row spells it", () =>
    withLifecycle(
      name,
      {},
      async (t) => {
        await t.manager.insert(Device, {
          id: 'phone',
          token: '5ec2e700-0000-4000-8000-000000000000',
          profile: { name: 'secret' },
          tags: ['secret'],
          address: '192.0.2.1',
          wakes: '06:30:00',
          visited: new Date(),
          salary: '123.45',
          photo: Buffer.from('secret'),
        });
        // MariaDB's default collation ignores case.
        expect(await t.lifecycle.anonymize(Device, isPostgres ? 'phone' : 'PHONE')).toMatchObject({
          anonymized: true,
          erased: 1,
        });
        const row = await t.manager.findOneByOrFail(Device, { id: 'phone' });
        expect(row).toMatchObject({ profile: {}, tags: [], wakes: '00:00:00', photo: Buffer.alloc(0) });
        expect(JSON.stringify(row) + (await stored(t))).not.toMatch(/secret|5ec2e700|192\.0\.2\.1|123\.45/);
      },
      { entities: [Device] },
    ));
});
