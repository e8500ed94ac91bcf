import { openCheckpoint } from '../../chain/checkpoints/checkpoint.js';
import { parseSignerKey, parseVerifierKey } from '../../chain/checkpoints/note-keys.js';
import { SignedNoteError } from '../../chain/checkpoints/signed-note.js';
import { messageOf } from '../../entry/errors.js';
import { CliError } from './exit.js';
import { readSmallFile } from './files.js';
import { keyLines, readSecret } from './secrets.js';

const VERIFIER_KEY = /^[^+\s]+\+[0-9a-f]{8}\+|^PRIVATE\+KEY\+/i;

function checked(key: string, source: string, parse: (key: string) => unknown): string {
  try {
    parse(key);
    return key;
  } catch (error) {
    const cause = messageOf(error).replace(
      / Give the \w+Key exactly.*/,
      ' Give it as "audit-chain keygen" made it.',
    );
    throw new CliError(`${source}: ${cause}`);
  }
}

export async function readSignerKey(file: string | undefined): Promise<string | undefined> {
  const secret = await readSecret('AUDIT_SIGNER_KEY', '--signer-key-file', file);
  const lines = secret && keyLines(secret.text).map(([line]) => line);
  return lines && checked(lines.join('\n'), secret.source, parseSignerKey);
}

/** Verifier keys are public, so a flag may give the key itself as well as a file of them. */
export async function readVerifierKeys(given: readonly string[] | undefined): Promise<string[]> {
  const keysIn = (text: string, source: string): string[] =>
    keyLines(text).map(([line]) => checked(line, source, parseVerifierKey));
  if (!given) {
    const found = await readSecret('AUDIT_VERIFIER_KEYS', '--verifier-key');
    if (!found) return [];
    // A key's name may hold a comma, so only one that follows the end of a key separates.
    return keysIn(found.text.replace(/(\+[\w+/]{44})[, ]+/g, '$1\n'), found.source);
  }
  const keys: string[] = [];
  for (const item of given) {
    const source = `Verifier key file "${item}"`;
    if (VERIFIER_KEY.test(item.trim())) keys.push(...keysIn(item, '--verifier-key'));
    else keys.push(...keysIn(await readSmallFile(item, source), source));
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
