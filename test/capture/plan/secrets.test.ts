import { REDACTED } from 'nestjs-audit-chain';
import type { AuditOptions } from 'nestjs-audit-chain';
import { EntitySchema } from 'typeorm';
import { useApp, withApp } from '../../support/app.js';
import { createDatabase } from '../../support/databases.js';

const words = (list: string) => list.split(/\s+/);
const schema = (name: string, columns: Record<string, string>) =>
  new EntitySchema<any>({
    name,
    columns: {
      id: { type: 'int', primary: true },
      ...Object.fromEntries(
        Object.entries(columns).map(([key, type]) => [key, { type, nullable: true } as any]),
      ),
    },
  });
const texts = (list: string) => Object.fromEntries(words(list).map((name) => [name, 'text']));
const masked = (values: object | null) =>
  Object.keys(values!).filter((key) => (values as any)[key] === REDACTED);

describe('names', () => {
  const t = useApp('sqlite');
  const stored = async (meta: any) => {
    await t.audit.record(null, 'tried', { meta });
    return (await t.take())[0]!.meta;
  };
  const each = (list: string) => Object.fromEntries(words(list).map((name) => [name, 'x']));

  test('are secret by their words, in any spelling', async () => {
    const secrets =
      each(`resetToken sessionHash passwordSalt password_digest APIKeyHash secretHash otp recoveryCodes
      credentials hashedRt refresh_hash PASSWORDSALT backup-codes totpSeed password2 encryptedPin refreshTokens jwt
      twoFactorCode connectionString privateKeyPem hashedRefreshToken apiKeys
      smtpPass DB_PASS otpauthUrl secretKeyBase inviteHash oneTimeCode passwordBcrypt password_argon2 tokenSha256
      secretBase32 privKey serviceAccountKey passwordAgain authHeader psk`);
    expect(masked(await stored(secrets)).sort()).toEqual(Object.keys(secrets).sort());
  });

  test('of harmless neighbours are left alone', async () => {
    const harmless =
      each(`tokenCount tokenType passwordChangedAt otpEnabled hasOtp maxTokens promptTokens contentHash
      hashCode hashtag postalCode countryCode presetKey sortKey secretary footprint withCredentials apiKeyId hash key
      boardingPass publicKeyHash idempotencyKeyHash sourceCodeHash commitSha remainingRecoveryCodes keySha256 pass`);
    expect(masked(await stored(harmless))).toEqual([]);
  });

  test.each([
    [{ name: 'Client Secret', value: 'x' }, ['value']],
    [{ name: 'Recovery codes', value: 'x' }, ['value']],
    [{ name: 'smtp.pass', value: 'x' }, ['value']],
    [{ type: 'password', value: 'x' }, ['value']],
    [{ op: 'replace', path: '/password', value: 'x' }, ['value']],
    [{ ParameterKey: 'DbPassword', ParameterValue: 'x' }, ['ParameterValue']],
    [{ user: 'ann', pass: 'x' }, ['pass']],
    [{ Hash: 'x', Salt: 'y' }, ['Hash', 'Salt']],
    [{ type: 'creditCard', value: 12 }, []],
    [{ type: 'token', value: 12 }, []],
    [{ name: 'Top Secret', value: 12 }, []],
  ])('in %j, %j are masked', async (pair, keys) =>
    expect(masked((await stored({ pair }))!.pair as object)).toEqual(keys),
  );

  test('are judged with their neighbours', async () => {
    const kept = [{ name: 'tokenCount', value: 3 }, { name: 'Oat Cookie', value: 4 }, { hash: 'a' }];
    const given = [
      { name: 'apiKey', value: 'a' },
      { Key: 'DB_PASSWORD', Value: 'b' },
      { hash: 'a', salt: 'b' },
    ];
    expect(await stored({ kept, given, name: 'Authorization', value: 'c' })).toEqual({
      kept,
      given: [
        { name: 'apiKey', value: REDACTED },
        { Key: 'DB_PASSWORD', Value: REDACTED },
        { hash: REDACTED, salt: REDACTED },
      ],
      name: 'Authorization',
      value: REDACTED,
    });
  });
});

describe('columns', () => {
  const entities = [
    schema('Session', texts('hash salt device')),
    schema('ApiKeyEntity', texts('key label')),
    schema('User', { ...texts('hash pin avatarHash tokenValue'), otp: 'boolean' }),
    schema('File', texts('hash name')),
    schema('Recipe', { salt: 'float', code: 'text' }),
  ];
  const run = (audit: AuditOptions) =>
    withApp('sqlite', { entities, audit: { auditAll: true, ...audit } }, async (t) => {
      for (const entity of entities) await t.manager.insert(entity, { id: 1 });
      return {
        hidden: (await t.take()).map(({ newValues }) => masked(newValues).join()),
        doubts: t.logs.filter((line) => line.includes('may hold secrets')),
      };
    });

  test('are judged in the light of their entity, and the doubtful ones are listed once', async () =>
    expect(await run({})).toEqual({
      hidden: ['hash,salt', 'key', 'hash,pin,tokenValue', '', ''],
      doubts: [expect.stringContaining(': User.avatarHash, File.hash. ')],
    }));

  test('can be declared harmless', async () =>
    expect(await run({ redact: { harmless: ['File.hash', 'avatarHash', 'User.tokenValue'] } })).toEqual({
      hidden: ['hash,salt', 'key', 'hash,pin', '', ''],
      doubts: [],
    }));

  test('are not judged without the defaults', async () =>
    expect(await run({ redact: { names: ['label'], defaults: false } })).toEqual({
      hidden: ['', 'label', '', '', ''],
      doubts: [],
    }));
});

test("a setting's value is masked by the name in its row", () => {
  const Setting = schema('Setting', texts('key value'));
  return withApp('sqlite', { entities: [Setting], audit: { auditAll: true } }, async (t) => {
    await t.manager.insert(Setting, [
      { id: 1, key: 'smtp.password', value: 'a' },
      { id: 2, key: 'theme', value: 'b' },
    ]);
    await t.manager.update(Setting, [1, 2], { value: 'c' });
    expect((await t.take()).map(({ newValues }) => newValues!.value)).toEqual([REDACTED, 'b', REDACTED, 'c']);
    expect(await t.query.findDrift(Setting)).toEqual([]);
  });
});

test('entries from before a name was masked show no drift', async () => {
  const Job = schema('Job', { ...texts('otp name value'), small: 'simple-json', large: 'simple-json' });
  const small = { recoveryCodes: ['a'], args: [{ name: 'otp', value: 'b' }] };
  const row = {
    id: 1,
    otp: 'c',
    name: 'otp',
    value: 'd',
    small,
    large: { ...small, rest: 'x'.repeat(5000) },
  };
  const db = await createDatabase('sqlite');
  const audit = { auditAll: true, limits: { entryBytes: 2048 } };
  await withApp(
    db,
    { entities: [Job], audit: { ...audit, redact: { names: [], defaults: false } } },
    async (t) => {
      await t.manager.insert(Job, row);
      expect((await t.take())[0]!.newValues).toMatchObject({ small, large: { $omitted: 'size' } });
    },
  );
  await withApp(db, { entities: [Job], audit }, async (t) => {
    expect(await t.query.findDrift(Job)).toEqual([]);
    await t.unrecorded("UPDATE job SET large = '{}'");
    expect(await t.query.findDrift(Job)).toMatchObject([{ fields: ['large'] }]);
  });
  await db.drop();
});

test("a mailbox's pass stays masked when it changes alone", () => {
  const entities = [schema('Mailbox', texts('host pass')), schema('Exam', { user: 'text', pass: 'boolean' })];
  return withApp('sqlite', { entities, audit: { auditAll: true } }, async (t) => {
    await t.manager.insert('Mailbox', { id: 1 });
    await t.manager.update('Mailbox', 1, { pass: 'x' });
    await t.manager.insert('Exam', { id: 1, pass: true });
    expect((await t.take()).map(({ newValues }) => newValues!.pass)).toEqual([REDACTED, REDACTED, true]);
  });
});

test('a key that entityId would give away, or cut, is named at start-up', () => {
  const keyed = (name: string, columns: any) => new EntitySchema<any>({ name, columns });
  const at = { type: 'datetime', primary: true, createDate: true };
  const entities = [
    keyed('Refresh', { token: { type: 'text', primary: true } }),
    keyed('Reading', { at }),
    keyed('Tick', { at: { ...at, precision: 3 } }),
  ];
  return withApp('sqlite', { entities, audit: { auditAll: true } }, async (t) =>
    expect(t.logs.filter((line) => line.includes('entityId'))).toEqual([
      expect.stringContaining('Refresh.token is masked'),
      expect.stringContaining('Rows of Reading whose "at"'),
    ]),
  );
});
