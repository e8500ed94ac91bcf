import { decodeText, tidyText } from '../../entry/decode-text.js';
import type { ChainPosition } from '../verification/findings.js';
import { parseVerifierKey } from './note-keys.js';
import { SignedNoteError, openNote } from './signed-note.js';

/** What a checkpoint says: at `time`, this chain had `sequence` links, and the last had this hash. */
export type Checkpoint = ChainPosition & { time: Date };

/** A checkpoint as text, or as the bytes of a file. */
export type CheckpointNote = string | Uint8Array;

/** Far above a note with the 100 signatures that one may have. */
const MOST_NOTE_BYTES = 1_000_000;

const TITLE = 'nestjs-audit-chain checkpoint v1';
const FIELDS =
  /^chain ([!-~]{1,255})\nlength (0|[1-9]\d{0,14})\nhead ([0-9a-f]{64})\ntime (\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z)\n$/;

/** The text of the note for a place in a chain. It checks nothing about the chain. */
export function checkpointText(position: ChainPosition, time: Date): string {
  const { chainId, sequence, hash } = position;
  const fields = `chain ${chainId}\nlength ${sequence}\nhead ${hash}\ntime ${time.toJSON()}\n`;
  if (!FIELDS.test(fields)) {
    throw new SignedNoteError(
      'malformed',
      "The checkpoint cannot be signed: the chain's id, length or head, or the time, is not well formed. Verify the chain.",
    );
  }
  return `${TITLE}\n${fields}`;
}

/**
 * Checks a note's signature and reads it. A byte order mark, CRLF, UTF-16 and blank lines at the
 * ends do no harm.
 *
 * @throws With the cause, unless it is a checkpoint that one of these keys signed.
 */
export function openCheckpoint(note: CheckpointNote, verifierKeys: readonly string[]): Checkpoint {
  const verifiers = verifierKeys.map(parseVerifierKey);
  const { text } = openNote(tidyText(textOf(note)), verifiers);
  const fields = text.startsWith(`${TITLE}\n`) ? FIELDS.exec(text.slice(TITLE.length + 1)) : null;
  const time = new Date(fields?.[4] ?? NaN);
  if (!fields || Number.isNaN(time.getTime())) {
    throw new SignedNoteError(
      'malformed',
      `The note is properly signed, but is not a "${TITLE}". Give a note that checkpoint() made, or upgrade nestjs-audit-chain.`,
    );
  }
  return { chainId: fields[1]!, sequence: Number(fields[2]), hash: fields[3]!, time };
}

export function isNote(value: unknown): value is CheckpointNote {
  return typeof value === 'string' || ArrayBuffer.isView(value);
}

function textOf(note: CheckpointNote): string {
  if (!isNote(note) || note.length > MOST_NOTE_BYTES) {
    throw new SignedNoteError(
      'malformed',
      'This is not a checkpoint: one is a few lines of text. Give the note that checkpoint() returned.',
    );
  }
  return typeof note === 'string' ? note : decodeText(note, 'The checkpoint');
}
