import { existsSync, readFileSync, readdirSync, statSync } from 'node:fs';
import { generateCheckpointKeys } from 'nestjs-audit-chain';
import { Customer, KEY, fill, keyedShop, linesOf, shop } from '../chain/export/export-support.js';
import { eventually, useApp, withApp } from '../support/app.js';
import type { TestApp } from '../support/app.js';
import { HAS_TERMINAL, KEYS, refusal, useCli } from './cli.js';

const cli = useCli();
const envOf = (t: TestApp, more = {}) => ({ ...KEYS, AUDIT_DATABASE_URL: t.db.url, ...more });
const withShop = (test: (t: TestApp) => Promise<void>) =>
  withApp('sqlite', keyedShop(), (t) => fill(t).then(() => test(t)));
const OBEYED = /[^\P{Cc}\r\n]|[\u2028\u202e]/u;
const PRUNE_ALL = ['prune', '--days', '0', '--include-chained'];

describe('reading commands', () => {
  const t = useApp('sqlite', keyedShop());
  beforeAll(() => fill(t));

  it('verify checks one record, and refuses a name that matches nothing', async () => {
    const one = await cli.json(['verify', '--type', 'Customer', '--id', '1'], envOf(t));
    expect(one).toMatchObject({ code: 0, checked: 2, scope: 'entries' });
    expect(await cli.run(['verify', '--type', 'customer'], envOf(t))).toEqual(refusal(/nothing was checked/));
  });

  it('verify could not check without the key', async () => {
    const result = await cli.json(['verify'], { DATABASE_URL: t.db.url });
    expect(result).toMatchObject({ code: 2, errors: [{ reason: 'key_missing' }] });
  });

  it('log shows the newest first, with control characters made harmless', async () => {
    const { stdout, stderr } = await cli.run(['log', '-n', '2'], envOf(t));
    expect(stdout).toMatch(
      /^#7 {2}\S+Z {2}odd {2}by ada\n {4}line\\nbreak \\u001b\[2J\\u009b \\u2028 \\u202e 😀/,
    );
    expect(stdout).toMatch(/#6 .* updated {2}Customer 1 {2}by ada\n {4}city: "Bern" -> "Zürich"\n/);
    expect(stdout).not.toMatch(OBEYED);
    expect(stderr).toMatch(/There are more/);
  });

  it('log --json gives what find() does, and is as harmless', async () => {
    const today = new Date().toJSON().slice(0, 10);
    const { stdout } = await cli.run(
      ['log', '--json', '--kind', 'event', '--to', today, '--order', 'asc'],
      envOf(t),
    );
    const { items } = await t.query.find({ kind: 'event', order: 'asc' });
    expect(JSON.parse(stdout)).toEqual(JSON.parse(JSON.stringify({ items, nextCursor: null })));
    expect(stdout).not.toMatch(OBEYED);
  });

  it('export with a filter gives a selection that verifies', async () => {
    const { stdout } = await cli.run(['export', '--type', 'Customer', '--id', '1'], envOf(t));
    expect(linesOf(stdout).map(({ event }) => event)).toEqual(['created', 'updated']);
    const result = await cli.json(['verify', '--file', cli.write('one.jsonl', stdout)], KEYS);
    expect(result).toMatchObject({ code: 0, scope: 'entries', checked: 2 });
  });

  it('export replaces a file only with --force, and never the database', async () => {
    const args = ['export', '-o', cli.write('trail.csv', 'earlier')];
    expect(await cli.run(args, envOf(t))).toEqual(refusal(/exists already.*--force/));
    expect(await cli.json([...args, '--force'], envOf(t))).toMatchObject({
      code: 0,
      format: 'csv',
      entries: 7,
    });
    expect(readFileSync(cli.path('trail.csv'), 'utf8')).toMatch(/^\ufeffid,createdAt,/);
    if (process.platform !== 'win32') expect(statSync(cli.path('trail.csv')).mode & 0o777).toBe(0o600);
    expect(await cli.run(['export', '-o', t.db.database, '--force'], envOf(t))).toEqual(
      refusal(/database itself/),
    );
  });

  it('export leaves no file when it fails', async () => {
    expect(await cli.run(['export', '-o', 'failed', '--filter', 'nonsense eq'], envOf(t))).toMatchObject({
      code: 2,
    });
    expect(readdirSync(cli.folder).filter((name) => name.startsWith('failed'))).toEqual([]);
  });

  it('export ends quietly when its reader has gone', async () => {
    const { child, ended } = cli.start(['export'], envOf(t));
    child.stdout!.destroy();
    expect(await ended).toMatchObject({ code: 0, stderr: '' });
  });
});

describe('commands that write', () => {
  it('prune and erase keep to --tenant', () =>
    withApp('sqlite', keyedShop(), async (t) => {
      for (const tenantId of ['north', 'south'])
        await t.audit.run({ tenantId, userId: 7, ipAddress: '192.0.2.1' }, () =>
          t.audit.record(null, 'seen'),
        );
      const north = ['--tenant', 'north', '--yes'];
      expect(await cli.json(['erase', '--user', '7', '--reason', 'T-1', ...north], envOf(t))).toMatchObject({
        erased: 1,
      });
      expect(await cli.json([...PRUNE_ALL, ...north], envOf(t))).toMatchObject({ deleted: 1 });
      expect((await t.query.find({ kind: 'event' })).items).toMatchObject([
        { tenantId: 'south', ipAddress: '192.0.2.1' },
      ]);
    }));

  it('prune and erase change nothing in a dry run, or with no terminal to ask on', () =>
    withShop(async (t) => {
      const before = await t.entries();
      const erase = ['erase', '--user', 'ada', '--reason', 'T-1'];
      expect(await cli.json(['prune', '--days', '0', '--dry-run'], envOf(t))).toMatchObject({
        code: 0,
        deleted: 2,
        dryRun: true,
      });
      expect(await cli.run(PRUNE_ALL, envOf(t))).toEqual(refusal(/would delete 7 entries.*--yes/));
      expect(await cli.run(erase, envOf(t))).toEqual(
        refusal(/would erase personal data of user ada from 7 entries.*--yes/),
      );
      expect(await t.entries()).toEqual(before);
    }));

  it('never extend the chain with a wrong secret, or with a key that the application lacks', () =>
    withApp('sqlite', shop({ chain: { keys: [KEY], sealIntervalMs: 3_600_000 } }), async (t) => {
      await fill(t);
      await t.audit.record(null, 'waiting');
      const wrong = envOf(t, { AUDIT_CHAIN_KEYS: 'k1:mistyped' });
      expect(await cli.json(['verify'], wrong)).toMatchObject({ code: 1, waiting: 1 });
      expect(await cli.run([...PRUNE_ALL, '--yes'], wrong)).toEqual(refusal(/nothing was changed/));

      const ahead = envOf(t, {
        AUDIT_CHAIN_KEYS: JSON.stringify([{ id: 'k2', secret: 'not deployed' }, KEY]),
      });
      expect(await cli.json([...PRUNE_ALL, '--yes'], ahead)).toMatchObject({ code: 0, deleted: 8 });
      expect(await t.chain.verifyChain()).toMatchObject({ valid: true, pruned: 6 });
    }));

  it('do not start a chain without the key that its light entries have', () =>
    withApp('sqlite', keyedShop(), async (t) => {
      await t.manager.insert('Visit', { id: 1 });
      const unkeyed = { AUDIT_DATABASE_URL: t.db.url };
      expect(await cli.run(['prune', '--days', '0', '--yes'], unkeyed)).toEqual(
        refusal(/"k1".*AUDIT_CHAIN_KEYS/),
      );
      expect(await t.entries()).toHaveLength(1);
    }));

  it('exit 1 and keep the evidence when an entry was altered', () =>
    withShop(async (t) => {
      await t.dataSource.query("UPDATE audit_logs SET user_id = 'eve' WHERE id = 1");
      const env = envOf(t, { AUDIT_SIGNER_KEY: generateCheckpointKeys('example.com/audit').signerKey });
      const erase = ['erase', '--entity', 'Customer', '--id', '1', '--reason', 'T-1', '--yes'];
      expect(await cli.run(['checkpoint', '-o', 'refused'], env)).toMatchObject({
        code: 1,
        stdout: '',
        stderr: expect.stringMatching(/entry_altered/),
      });
      expect(existsSync(cli.path('refused'))).toBe(false);
      expect(await cli.json(erase, env)).toMatchObject({ code: 1, erased: 1, refused: 1 });
      expect(await cli.json([...PRUNE_ALL, '--yes'], env)).toMatchObject({ code: 1, deleted: 6, refused: 1 });
    }));

  it('checkpoint writes a file from which verify --since goes on', () =>
    withShop(async (t) => {
      const { signerKey, verifierKey } = generateCheckpointKeys('example.com/audit');
      const sign = [
        'checkpoint',
        '--signer-key-file',
        cli.write('signer.key', `\ufeff${signerKey}\r\n`),
        '-o',
        'first',
      ];
      expect(await cli.json(sign, envOf(t))).toMatchObject({ code: 0, sequence: 5, file: 'first' });
      await t.audit.record(null, 'later');
      const since = await cli.json(['verify', '--since', 'first', '--verifier-key', verifierKey], envOf(t));
      expect(since).toMatchObject({ code: 0, checked: 1 });
    }));
});

it('an export that is interrupted exits 130 and has no closing line', () =>
  withApp('sqlite', shop(), async (t) => {
    await t.manager.insert(
      Customer,
      Array.from({ length: 3000 }, (_, id) => ({ id, plan: 'free', city: 'Oslo' })),
    );
    await t.chain.seal();
    const { child, ended } = cli.start(['export'], envOf(t));
    // The pipe is full long before the end, so the export cannot have finished.
    child.stdout!.once('data', () => child.kill('SIGINT'));
    const { code, stdout, stderr } = await ended;
    expect({ code, stderr }).toEqual({ code: 130, stderr: 'audit-chain: Interrupted.\n' });
    expect(stdout).not.toContain('"end":');
  }));

(HAS_TERMINAL ? describe : describe.skip)('on a terminal', () => {
  async function answer(t: TestApp, keys: string) {
    const { child, output, ended } = cli.onTerminal(PRUNE_ALL, envOf(t));
    await eventually(() => expect(output.stdout).toMatch(/This will delete 7 entries[^]*\[y\/N\]/));
    child.stdin!.write(keys);
    return ended;
  }

  it('prune asks first: Enter and Ctrl-C keep all, and "y" goes ahead with a progress bar', () =>
    withShop(async (t) => {
      expect(await answer(t, '\n')).toMatchObject({ code: 2, stdout: expect.stringContaining('Cancelled') });
      expect(await answer(t, '\x03')).toMatchObject({ code: 130 });
      expect(await t.entries()).toHaveLength(7);
      expect(await answer(t, 'y\n')).toMatchObject({
        code: 0,
        stdout: expect.stringMatching(/Pruning \[=*-*\] \d+%[^]*Deleted 7 entries/),
      });
    }));

  it('verify shows a bar, and CSV is made harmless', () =>
    withShop(async (t) => {
      expect((await cli.onTerminal(['verify'], envOf(t)).ended).stdout).toMatch(
        /Verifying \[=+\] 100%[^]*is valid/,
      );
      const { stdout } = await cli.onTerminal(['export', '--format', 'csv'], envOf(t)).ended;
      expect(stdout).toContain('break \\u001b[2J');
      expect(stdout).not.toMatch(OBEYED);
    }));
});
