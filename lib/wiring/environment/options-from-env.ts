import type { CheckpointOptions } from '../../chain/checkpoints/checkpoint-options.js';
import { enforce, httpUrl, record, wholeNumber, type Check } from '../../entry/checks.js';
import { AuditSetupError } from '../../entry/errors.js';
import type { ChainOptions } from '../../monitoring/chain-options.js';
import { TABLE_CHECKS } from '../../storage/dialects/migrations.js';
import type { TableOptions } from '../../storage/layout.js';
import { chainKeysIn, signerKeyIn, verifierKeysIn, type Secret } from './key-text.js';
import { readSmallFileSync } from './small-file.js';

/** The options that the environment gives. One whose variable is unset or empty is absent. */
export interface AuditEnvOptions extends TableOptions {
  chain?: ChainOptions;
}

/**
 * The module's options from the variables that `audit-chain keygen` prints and the other commands read.
 * An error names the variable, and never quotes it.
 */
export function auditOptionsFromEnv(
  env: Readonly<Record<string, string | undefined>> = process.env,
): AuditEnvOptions {
  enforce(record, env, 'auditOptionsFromEnv(env)', AuditSetupError);
  const plain = (variable: string): string | undefined => String(env[variable] ?? '').trim() || undefined;
  const secret = <T>(variable: string, parse: (secret: Secret) => T): T | undefined => {
    if (plain(variable)) return parse({ text: String(env[variable]), source: variable, fromFile: false });
    const path = plain(`${variable}_FILE`);
    // The path is not quoted: people put the secret itself in its place.
    const source = `The file named by ${variable}_FILE`;
    return path ? parse({ text: readSmallFileSync(path, source), source, fromFile: true }) : undefined;
  };
  const url = ({ text, source }: Secret): string => checked(httpUrl, text.trim(), source);

  const checkpoints = present<CheckpointOptions>({
    signerKey: secret('AUDIT_SIGNER_KEY', signerKeyIn),
    verifierKeys: secret('AUDIT_VERIFIER_KEYS', verifierKeysIn),
    store: plain('AUDIT_CHECKPOINT_DIR'),
    timestampUrl: secret('AUDIT_TIMESTAMP_URL', url),
  });
  if (checkpoints && !checkpoints.signerKey && !checkpoints.verifierKeys?.length) {
    throw new AuditSetupError(
      'Checkpoints have no key. Set AUDIT_SIGNER_KEY, which "audit-chain keygen" makes, or unset AUDIT_CHECKPOINT_DIR and AUDIT_TIMESTAMP_URL.',
    );
  }
  const keys = secret('AUDIT_CHAIN_KEYS', chainKeysIn);
  const keyedFrom = plain('AUDIT_KEYED_FROM');
  if (keyedFrom && !keys) {
    throw new AuditSetupError(
      'AUDIT_KEYED_FROM is set, and AUDIT_CHAIN_KEYS is not. Set that too, or the new entries would have no key.',
    );
  }
  const chain = present<ChainOptions>({
    keys,
    keyedFrom: checked(
      wholeNumber(1, Number.MAX_SAFE_INTEGER),
      keyedFrom && /^\d+$/.test(keyedFrom) ? Number(keyedFrom) : keyedFrom,
      'AUDIT_KEYED_FROM',
    ) as number | undefined,
    checkpoints,
    alerts: present({ webhook: secret('AUDIT_ALERT_WEBHOOK', url) }),
  });
  const tablePrefix = checked(TABLE_CHECKS.tablePrefix, plain('AUDIT_TABLE_PREFIX'), 'AUDIT_TABLE_PREFIX');
  return present({ tablePrefix, schema: plain('AUDIT_SCHEMA'), chain }) ?? {};
}

function checked<T>(check: Check, value: T, source: string): T {
  if (value !== undefined) enforce(check, value, source, AuditSetupError);
  return value;
}

/** Spread over other options, an undefined member would take their value away. */
function present<T extends object>(options: T): T | undefined {
  const members = Object.entries(options).filter(([, value]) => value !== undefined);
  return members.length ? (Object.fromEntries(members) as T) : undefined;
}
