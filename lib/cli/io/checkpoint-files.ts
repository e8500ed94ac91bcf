import { openCheckpoint } from '../../chain/checkpoints/checkpoint.js';
import { SignedNoteError } from '../../chain/checkpoints/signed-note.js';
import { messageOf } from '../../entry/errors.js';
import { signerKeyIn, verifierKeysIn } from '../../wiring/environment/key-text.js';
import { CliError } from './exit.js';
import { readSmallFile } from './files.js';
import { readSecret } from './secrets.js';

const VERIFIER_KEY = /^[^+\s]+\+[0-9a-f]{8}\+|^PRIVATE\+KEY\+/i;

export async function readSignerKey(file: string | undefined): Promise<string | undefined> {
  const secret = await readSecret('AUDIT_SIGNER_KEY', '--signer-key-file', file);
  return secret && signerKeyIn(secret);
}

/** Verifier keys are public, so a flag may give the key itself as well as a file of them. */
export async function readVerifierKeys(given: readonly string[] | undefined): Promise<string[]> {
  if (!given) {
    const found = await readSecret('AUDIT_VERIFIER_KEYS', '--verifier-key');
    return found ? verifierKeysIn(found) : [];
  }
  const keys: string[] = [];
  for (const item of given) {
    const source = `Verifier key file "${item}"`;
    if (VERIFIER_KEY.test(item.trim()))
      keys.push(...verifierKeysIn({ text: item, source: '--verifier-key' }));
    else keys.push(...verifierKeysIn({ text: await readSmallFile(item, source), source }));
  }
  return keys;
}

export function requireVerifierKeys(keys: readonly string[]): void {
  if (keys.length) return;
  throw new CliError(
    'There is no key to check the checkpoint with. Give --verifier-key, or set AUDIT_VERIFIER_KEYS.',
  );
}

/**
 * The note in a checkpoint file. A wrong file or a missing key says nothing about the chain, and is
 * refused here. A signature that does not match is left for verification to report.
 */
export async function readCheckpoint(path: string, verifierKeys: readonly string[]): Promise<string> {
  const source = `Checkpoint file "${path}"`;
  const note = await readSmallFile(path, source);
  requireVerifierKeys(verifierKeys);
  try {
    openCheckpoint(note, verifierKeys);
  } catch (error) {
    const isForged = error instanceof SignedNoteError && error.code === 'bad_signature';
    if (!isForged) throw new CliError(`${source} cannot be used. ${messageOf(error)}`);
  }
  return note;
}
