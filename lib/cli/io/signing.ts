import type { CheckpointOptions } from '../../chain/checkpoints/checkpoint-options.js';
import { TIMESTAMP_TIMEOUT_MS, type TimestampAuthority } from '../../chain/timestamps/authority.js';
import { enforce, httpUrl } from '../../entry/checks.js';
import { readSignerKey, readVerifierKeys } from './checkpoint-files.js';
import { CliError } from './exit.js';
import { fromEnvironment } from './flags.js';
import { tell } from './output.js';
import { readSecret } from './secrets.js';

/** The flags of the commands that may make a checkpoint. */
export interface SigningFlags {
  signerKeyFile?: string;
  verifierKey?: string[];
  store?: string;
  timestampUrl?: string;
}

export const SIGNER_FIX =
  'Make one with "audit-chain keygen", then give --signer-key-file or set AUDIT_SIGNER_KEY.';

/** `signs` names what cannot do without a signer key, if anything. */
export async function checkpointOptionsOf(flags: SigningFlags, signs?: string): Promise<CheckpointOptions> {
  const signerKey = await readSignerKey(flags.signerKeyFile);
  if (signs && signerKey === undefined) throw new CliError(`${signs} needs a key to sign it. ${SIGNER_FIX}`);
  const timestampUrl =
    flags.timestampUrl ?? (await readSecret('AUDIT_TIMESTAMP_URL', '--timestamp-url'))?.text.trim();
  if (timestampUrl !== undefined) enforce(httpUrl, timestampUrl, 'The timestamp authority', CliError);
  const store = flags.store ?? fromEnvironment('AUDIT_CHECKPOINT_DIR');
  return { signerKey, store, timestampUrl, verifierKeys: await readVerifierKeys(flags.verifierKey) };
}

/** A command has no background to leave them to. One that does not come is a warning. */
export async function awaitTimestamps(authority: TimestampAuthority | undefined): Promise<void> {
  await authority?.settle(TIMESTAMP_TIMEOUT_MS + 1000);
  if (authority?.status.error) tell(authority.status.error);
}
