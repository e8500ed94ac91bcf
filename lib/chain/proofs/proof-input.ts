import { isRecord } from '../../entry/checks.js';
import { decodeText } from '../../entry/decode-text.js';
import { AuditInputError, messageOf } from '../../entry/errors.js';
import { isNote } from '../checkpoints/checkpoint.js';
import { decodeBase64, parseVerifierKey, type NoteVerifier } from '../checkpoints/note-keys.js';
import { HASH_BYTES } from './merkle.js';
import { ProofError, malformed } from './proof-error.js';

/** One public key, or all that are trusted, as `generateCheckpointKeys()` gives them. */
export type VerifierKeys = string | readonly string[];

/** Far above a proof of 53 hashes, a note with 100 signatures, or a timestamp with its certificates. */
export const LONGEST_PROOF = 200_000;

export function verifiersOf(keys: VerifierKeys): NoteVerifier[] {
  const verifiers = [keys].flat().map(parseVerifierKey);
  if (verifiers.length) return verifiers;
  throw new AuditInputError("There is no key to check the proof with. Give the signer's verifier key.");
}

/** Text, or the bytes of a file in UTF-8 or UTF-16. */
export function readText(input: unknown, what: string, longest = LONGEST_PROOF): string {
  if (!isNote(input)) throw malformed(what, 'it is missing, or is not text');
  if (input.length > longest) {
    throw malformed(what, `it is too large, at more than ${longest.toLocaleString('en-US')} characters`);
  }
  try {
    return typeof input === 'string' ? input : decodeText(input, 'The file');
  } catch (error) {
    throw new ProofError('malformed', `This is not ${what}. ${messageOf(error)}`);
  }
}

/** An object with no other members than these, given as it is or as JSON. `json` is empty in the first case. */
export function readObject(
  input: unknown,
  what: string,
  members: readonly string[],
  longest = LONGEST_PROOF,
): { value: Record<string, unknown>; json: string } {
  let [value, json] = [input, ''];
  if (isNote(input)) {
    // trim() also removes a byte order mark.
    json = readText(input, what, longest).trim();
    try {
      value = JSON.parse(json);
    } catch {
      // The parser's own message quotes the text.
      throw malformed(what, json ? 'it is not one JSON value, so it was cut off or added to' : 'it is empty');
    }
  }
  if (!isRecord(value)) throw malformed(what, 'it is not a JSON object');
  if (Object.keys(value).some((key) => !members.includes(key))) {
    throw malformed(what, `it has other members than ${members.join(', ')}`);
  }
  return { value, json };
}

/** Undefined unless it is the base64 of a SHA-256 hash. */
export function readHash(text: unknown): Buffer | undefined {
  const bytes = typeof text === 'string' && text.length === 44 ? decodeBase64(text) : undefined;
  return bytes?.length === HASH_BYTES ? bytes : undefined;
}

/** Undefined unless it is a decimal number with no leading zero that a chain can reach. */
export function readCount(text: string | undefined): number | undefined {
  return /^(0|[1-9]\d{0,15})$/.test(text ?? '') && Number.isSafeInteger(Number(text))
    ? Number(text)
    : undefined;
}
