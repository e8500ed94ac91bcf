import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { AuditSetupError, auditOptionsFromEnv, generateCheckpointKeys } from 'nestjs-audit-chain';

const folder = mkdtempSync(join(tmpdir(), 'audit-env-'));
afterAll(() => rmSync(folder, { recursive: true }));

function file(name: string, content: string | Buffer): string {
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

const { signerKey, verifierKey } = generateCheckpointKeys('example.com/audit');
const older = generateCheckpointKeys('a,b').verifierKey;

describe('auditOptionsFromEnv', () => {
  test('gives no member for a variable that is unset or blank', () => {
    expect(Object.keys(auditOptionsFromEnv({ AUDIT_CHAIN_KEYS: ' ', AUDIT_SIGNER_KEY_FILE: '' }))).toEqual(
      [],
    );
  });

  test('reads every variable', () => {
    const options = auditOptionsFromEnv({
      AUDIT_CHAIN_KEYS: 'new:one, old:two',
      AUDIT_KEYED_FROM: '1',
      AUDIT_SIGNER_KEY: `${signerKey}\n`,
      AUDIT_VERIFIER_KEYS: `${verifierKey},${older}`,
      AUDIT_CHECKPOINT_DIR: 'notes',
      AUDIT_TIMESTAMP_URL: 'https://time.example.com',
      AUDIT_ALERT_WEBHOOK: 'https://chat.example.com/hook',
      AUDIT_TABLE_PREFIX: 'trail_',
      AUDIT_SCHEMA: 'audit',
    });
    expect(options).toEqual({
      tablePrefix: 'trail_',
      schema: 'audit',
      chain: {
        keys: [
          { id: 'new', secret: 'one' },
          { id: 'old', secret: 'two' },
        ],
        keyedFrom: 1,
        checkpoints: {
          signerKey,
          verifierKeys: [verifierKey, older],
          store: 'notes',
          timestampUrl: 'https://time.example.com',
        },
        alerts: { webhook: 'https://chat.example.com/hook' },
      },
    });
  });

  test('reads the twins that name files, however an editor saved them', () => {
    const { chain } = auditOptionsFromEnv({
      AUDIT_CHAIN_KEYS_FILE: file('keys', '# The first writes.\r\nnew:with, a comma\r\n'),
      AUDIT_SIGNER_KEY_FILE: file('signer', Buffer.from(`\uFEFF${signerKey}\r\n`, 'utf16le')),
    });
    expect(chain).toEqual({ keys: [{ id: 'new', secret: 'with, a comma' }], checkpoints: { signerKey } });
  });

  test.each<[Record<string, string>, RegExp]>([
    [{ AUDIT_CHAIN_KEYS: 'hunter2' }, /AUDIT_CHAIN_KEYS: key 1 is not of the form id:secret/],
    [
      { AUDIT_CHAIN_KEYS_FILE: join(folder, 'hunter2') },
      /AUDIT_CHAIN_KEYS_FILE cannot be read: there is no such/,
    ],
    [{ AUDIT_CHAIN_KEYS_FILE: folder }, /it is a directory/],
    [{ AUDIT_CHAIN_KEYS_FILE: file('empty', '\n') }, /is empty/],
    [{ AUDIT_CHAIN_KEYS_FILE: file('large', Buffer.alloc(2 ** 21, 'a')) }, /larger than 1 MiB/],
    [{ AUDIT_SIGNER_KEY: 'hunter2' }, /^AUDIT_SIGNER_KEY: /],
    [{ AUDIT_CHECKPOINT_DIR: 'notes' }, /Set AUDIT_SIGNER_KEY/],
    [{ AUDIT_KEYED_FROM: '1' }, /AUDIT_CHAIN_KEYS is not/],
    [{ AUDIT_KEYED_FROM: '1e3', AUDIT_CHAIN_KEYS: 'a:b' }, /AUDIT_KEYED_FROM must be a whole number/],
    [{ AUDIT_ALERT_WEBHOOK: 'hunter2' }, /AUDIT_ALERT_WEBHOOK must be an http/],
  ])('refuses bad variables by name, without quoting them (%#)', (env, message) => {
    const read = () => auditOptionsFromEnv(env);
    expect(read).toThrow(AuditSetupError);
    expect(read).toThrow(message);
    expect(read).not.toThrow(/hunter2/);
  });
});
