import type { ChainKey } from '../../entry/keyring.js';
import { chainKeysIn, type Secret } from '../../wiring/environment/key-text.js';
import { readSmallFile } from './files.js';

/**
 * A secret from the file that a flag names, from the variable, or from the file that `<variable>_FILE`
 * names. No flag takes a secret itself, because other users of the machine can read command lines.
 */
export async function readSecret(variable: string, flag: string, file?: string): Promise<Secret | undefined> {
  const text = process.env[variable];
  if (file === undefined && text?.trim()) return { text, source: variable, fromFile: false };
  const path = file ?? (process.env[`${variable}_FILE`] || undefined);
  if (path === undefined) return undefined;
  // The path is not quoted: people put the secret itself in its place.
  const source = `The file named by ${file === undefined ? `${variable}_FILE` : flag}`;
  return { text: await readSmallFile(path, source), source, fromFile: true };
}

export async function readChainKeys(file: string | undefined): Promise<ChainKey[]> {
  const secret = await readSecret('AUDIT_CHAIN_KEYS', '--keys-file', file);
  return secret ? chainKeysIn(secret) : [];
}
