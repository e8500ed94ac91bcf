import { generateCheckpointKeys } from 'nestjs-audit-chain';
import { Invoice } from '../forwarding/fixtures.js';
import { withApp } from '../support/app.js';
import { createDatabase, withConnection, type TestDatabase } from '../support/databases.js';
import { useCli } from './cli.js';

const cli = useCli();
const { signerKey } = generateCheckpointKeys('example.com/audit');
const key = { id: 'first', secret: 'a secret of more than sixteen bytes' };
const env = {
  AUDIT_CHAIN_KEYS: `first:${key.secret}`,
  AUDIT_SIGNER_KEY: signerKey,
  AUDIT_CHECKPOINT_DIR: 'notes',
};

describe('audit-chain doctor', () => {
  let db: TestDatabase;
  beforeAll(async () => {
    db = await createDatabase('sqlite');
    const chain = { keys: [key], checkpoints: { signerKey, store: cli.path('notes') } };
    await withApp(db, { entities: [Invoice], audit: { capture: 'database', chain } }, (t) =>
      t.manager.insert(Invoice, { id: 1 }),
    );
  });
  afterAll(() => db.drop());

  test("is content with the application's variables, and says what a URL leaves out", async () => {
    expect(await cli.run(['doctor', db.url], { ...env, AUDIT_KEYED_FROM: '' })).toEqual({
      code: 0,
      stdout: expect.stringMatching(/^Nothing to mend in /),
      stderr: expect.stringContaining('Give --data-source'),
    });
  });

  test('exits with 1 for missing variables and a missing trigger', async () => {
    await withConnection(db.options, async (plain) => {
      const [{ name }] = await plain.query(
        "SELECT name FROM sqlite_master WHERE type = 'trigger' AND tbl_name = 'invoice'",
      );
      await plain.query(`DROP TRIGGER "${name}"`);
    });
    expect(await cli.json(['doctor', db.url])).toMatchObject({
      code: 1,
      findings: [
        { code: 'key_mismatch', severity: 'error' },
        { code: 'triggers', severity: 'error', message: expect.stringContaining('"invoice"') },
        { code: 'checkpoints_missing', severity: 'warning' },
      ],
    });
  });
});
