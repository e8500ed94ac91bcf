// The C2SP signed-note format, v1.0.0: https://c2sp.org/signed-note
import { isUtf8 } from 'node:buffer';
import { AuditError } from '../../entry/errors.js';
import { decodeBase64, isKeyName, type NoteSigner, type NoteVerifier } from './note-keys.js';

/**
 * Why a note was refused:
 * - `malformed`: it is not a signed note, or the text cannot be put in one.
 * - `unknown_signer`: none of the given keys signed it.
 * - `bad_signature`: a signature names one of the given keys and does not match the text.
 */
export type SignedNoteErrorCode = 'malformed' | 'unknown_signer' | 'bad_signature';

/** A note cannot be made or trusted. The message never quotes the note's text. */
export class SignedNoteError extends AuditError {
  override readonly name = 'SignedNoteError';

  constructor(
    readonly code: SignedNoteErrorCode,
    message: string,
  ) {
    super(message);
  }
}

/** Identifies the key behind a signature. */
export interface NoteKeyRef {
  name: string;
  keyId: string;
}

/** A note that at least one known key has signed. */
export interface OpenedNote {
  /** The signed text, with its last newline. */
  text: string;
  /** The known keys that signed it, each once, in the note's order. */
  verifiedBy: NoteKeyRef[];
  /** The other keys that the note names. Anyone can add these lines, so they prove nothing. */
  unverified: NoteKeyRef[];
}

interface Signature extends NoteKeyRef {
  bytes: Buffer;
}

const SIGNATURE_PREFIX = '\u2014 ';
const KEY_ID_BYTES = 4;
// The format asks for a limit of at least 16. With Go's figure, both accept the same notes.
const MAX_SIGNATURES = 100;

/**
 * Signs `text`, which must end in a newline and hold no other character below U+0020.
 *
 * @throws {SignedNoteError} `malformed`, for any other text.
 */
export function signNote(text: string, signer: NoteSigner): string {
  const fault = findTextFault(text);
  if (fault) {
    throw new SignedNoteError(
      'malformed',
      `The text cannot be signed: ${fault}. Give lines of printable text, each ending in "\\n".`,
    );
  }
  const signature = Buffer.concat([Buffer.from(signer.keyId, 'hex'), signer.sign(Buffer.from(text))]);
  return `${text}\n${SIGNATURE_PREFIX}${signer.name} ${signature.toString('base64')}\n`;
}

/**
 * Verifies a note and gives its text. At least one of `verifiers` must have signed it, and every
 * signature that names one of them must be good. Signatures of other keys are ignored.
 *
 * The note must be exact. Pass a file that people have handled through `decodeText` and `tidyText` first.
 *
 * @throws {SignedNoteError}
 */
export function openNote(note: string | Uint8Array, verifiers: readonly NoteVerifier[]): OpenedNote {
  const { text, signatures } = parseNote(noteAsString(note));
  const message = Buffer.from(text);
  const verified = new Map<string, NoteKeyRef>();
  const unverified = new Map<string, NoteKeyRef>();

  for (const { bytes, ...key } of signatures) {
    // Ids are short, so two trusted keys can share one.
    const known = verifiers.filter(({ name, keyId }) => name === key.name && keyId === key.keyId);
    if (known.length > 0 && !known.some((verifier) => verifier.verify(message, bytes))) {
      const cause = text.startsWith('\uFEFF')
        ? 'the note begins with a byte order mark, which an editor may have added'
        : 'the note was changed after it was signed';
      throw new SignedNoteError(
        'bad_signature',
        `The signature of ${listKeys([key])} does not match: ${cause}. Compare it with another copy.`,
      );
    }
    (known.length > 0 ? verified : unverified).set(`${key.name}+${key.keyId}`, key);
  }

  if (verified.size === 0) {
    const given = verifiers.length > 0 ? `the known keys are ${listKeys(verifiers)}` : 'no key is known';
    throw new SignedNoteError(
      'unknown_signer',
      `The note names ${listKeys([...unverified.values()])} as its signer, but ${given}. ` +
        'If you trust that signer, add its verifier key.',
    );
  }
  return { text, verifiedBy: [...verified.values()], unverified: [...unverified.values()] };
}

function noteAsString(note: string | Uint8Array): string {
  if (typeof note === 'string') return note;
  if (!ArrayBuffer.isView(note)) throw malformed('it is neither a string nor bytes');
  if (!isUtf8(note)) throw malformed('it is not valid UTF-8');
  return Buffer.from(note).toString('utf8');
}

function parseNote(note: string): { text: string; signatures: Signature[] } {
  const fault = findTextFault(note);
  if (fault) throw malformed(fault);

  // The text may have blank lines of its own, so the last one is the separator.
  const split = note.lastIndexOf('\n\n');
  if (split === -1) throw malformed('it has no blank line followed by signatures');
  const block = note.slice(split + 2);
  if (block === '') throw malformed('no signature follows its last blank line');

  const lines = block.slice(0, -1).split('\n', MAX_SIGNATURES + 1);
  if (lines.length > MAX_SIGNATURES) throw malformed(`it has more than ${MAX_SIGNATURES} signatures`);
  return { text: note.slice(0, split + 1), signatures: lines.map(parseSignature) };
}

function parseSignature(line: string, index: number): Signature {
  const where = `signature line ${index + 1}`;
  if (!line.startsWith(SIGNATURE_PREFIX)) {
    throw malformed(
      `${where} does not begin with an em dash (U+2014) and a space; ` +
        'a shell or editor that does not use UTF-8 replaces that dash',
    );
  }
  const [name = '', base64 = '', ...rest] = line.slice(SIGNATURE_PREFIX.length).split(' ', 3);
  if (!isKeyName(name) || rest.length > 0) {
    throw malformed(`${where} is not a key name and a signature with one space between them`);
  }
  const bytes = decodeBase64(base64);
  if (!bytes || bytes.length <= KEY_ID_BYTES) {
    throw malformed(`${where} does not end in the base64 of a key id and a signature`);
  }
  return { name, keyId: bytes.toString('hex', 0, KEY_ID_BYTES), bytes: bytes.subarray(KEY_ID_BYTES) };
}

function findTextFault(text: string): string | undefined {
  if (text === '') return 'it is empty';
  // eslint-disable-next-line no-control-regex -- the format forbids exactly this range
  const control = /[\x00-\x09\x0b-\x1f]/.exec(text)?.[0];
  if (control === '\r') return 'it has Windows line endings (CRLF)';
  if (control) return `it holds the control character ${codePoint(control)}`;
  // Encoding would turn it into U+FFFD, and two different strings would share a signature.
  if (/\p{Surrogate}/u.test(text)) return 'it holds half of a surrogate pair';
  return text.endsWith('\n') ? undefined : 'it does not end in a newline';
}

// Names in a note are untrusted, and these messages reach terminals and logs.
function listKeys(keys: readonly NoteKeyRef[]): string {
  const shown = keys.slice(0, 5).map(({ name, keyId }) => {
    const printable = name.slice(0, 100).replace(/\p{C}/gu, (character) => `<${codePoint(character)}>`);
    return `${printable}+${keyId}`;
  });
  return shown.join(', ') + (keys.length > shown.length ? ` and ${keys.length - shown.length} more` : '');
}

function codePoint(character: string): string {
  return `U+${(character.codePointAt(0) ?? 0).toString(16).toUpperCase().padStart(4, '0')}`;
}

function malformed(cause: string): SignedNoteError {
  return new SignedNoteError(
    'malformed',
    `This is not a signed note: ${cause}. Give the whole note, exactly as it was written.`,
  );
}
