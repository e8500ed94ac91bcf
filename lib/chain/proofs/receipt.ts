import type { X509Certificate } from 'node:crypto';
import type { AuditEntry } from '../../entry/audit-entry.js';
import { enforce, must, oneOrList, shape } from '../../entry/checks.js';
import { toAuditEntry, type Link, type StoredEntry } from '../../entry/entry-row.js';
import { isNote } from '../checkpoints/checkpoint.js';
import { decodeBase64, type NoteVerifier } from '../checkpoints/note-keys.js';
import { readEntry, showsOnly } from '../export/read-entry-line.js';
import { readRoots } from '../timestamps/certificates.js';
import { TimestampError } from '../timestamps/der.js';
import { openTimestamp, type Timestamp } from '../timestamps/token.js';
import { isErasureTidy } from '../verification/own-hashes.js';
import { leafOf } from './leaf.js';
import { leafHash, provesInclusion } from './merkle.js';
import { ProofError, malformed } from './proof-error.js';
import { readObject, readText, verifiersOf, type VerifierKeys } from './proof-input.js';
import { readTlogProof } from './tlog-proof.js';
import { openTreeNote, readTreeText, stateOf, type TreeCheckpoint } from './tree-checkpoint.js';

/** A line of a JSON Lines export, parsed. `proof` has what it takes to compute the entry's hashes. */
export type ExportedEntry = Omit<AuditEntry, 'createdAt'> & {
  createdAt: string;
  proof: Record<string, string | number | null>;
};

/** Plain JSON that proves one entry to whoever has the public key. docs/reference/format.md specifies it. */
export interface Receipt {
  entry: ExportedEntry;
  /** The text whose UTF-8 bytes are the RFC 6962 leaf. It follows from `entry`. */
  leaf: string;
  /** A C2SP tlog-proof: the leaf's index, the hashes up to the root, and the signed checkpoint. */
  tlogProof: string;
  /** The proof for the earliest checkpoint that an authority has stamped, and its RFC 3161 answer in base64. */
  timestamp?: { tlogProof: string; token: string };
}

/** What a receipt proves. */
export interface VerifiedReceipt {
  /** `batchId` and `context` are null: no hash covers them, so the receipt does not prove them. */
  entry: AuditEntry;
  checkpoint: TreeCheckpoint;
  /** The entry existed by then. Null if the receipt has no timestamp. */
  timestamp: Timestamp | null;
}

/** What `verifyReceipt()` takes besides the keys. */
export interface VerifyReceiptOptions {
  /** Root certificates in PEM. A timestamp must then come from an authority under one of them. */
  timestampRoots?: string | Uint8Array | readonly (string | Uint8Array)[] | undefined;
}

/** Fifteen times the default of `limits.entryBytes`. */
export const LONGEST_RECEIPT = 64_000_000;

const WHAT = 'a receipt';
const MEMBERS = ['entry', 'leaf', 'tlogProof', 'timestamp'];
const OPTIONS_CHECK = shape({ timestampRoots: oneOrList(must('certificates in PEM', isNote)) });

/** Checks receipts. Those of one file share their checkpoint and timestamps, so it remembers the last of each. */
export class ReceiptVerifier {
  readonly verifiers: readonly NoteVerifier[];
  private readonly roots: readonly X509Certificate[] | undefined;
  private checkpoint: TreeCheckpoint | undefined;
  private stamped: { note: string; token: string; timestamp: Timestamp } | undefined;

  constructor(verifierKeys: VerifierKeys, options: VerifyReceiptOptions = {}) {
    enforce(OPTIONS_CHECK, options, 'options');
    this.verifiers = verifiersOf(verifierKeys);
    this.roots =
      options.timestampRoots === undefined ? undefined : readRoots([options.timestampRoots].flat());
  }

  verify(receipt: unknown): VerifiedReceipt {
    const { value, json } = readObject(receipt, WHAT, MEMBERS, LONGEST_RECEIPT);
    const absent = ['leaf', 'tlogProof'].find((member) => typeof value[member] !== 'string');
    if (absent) throw malformed(WHAT, `it has no text "${absent}"`);
    const leaf = readText(value.leaf, 'a leaf');
    const { index, hashes, note } = readTlogProof(value.tlogProof);
    if (this.checkpoint?.note !== note) this.checkpoint = openTreeNote(note, this.verifiers);
    const { checkpoint } = this;

    const stored = sealedEntry(value.entry);
    const { link, row } = stored;
    if (leafOf(link, row) !== leaf || !isErasureTidy(row) || !showsOnly(stored, json, value.entry)) {
      throw new ProofError(
        'altered',
        'The entry does not match its leaf: it was altered, or its characters were re-encoded. Use the original receipt.',
      );
    }
    const place = { index: link.sequence - 1, hash: leafHash(leaf) };
    if (index !== place.index || !provesInclusion(hashes, place, stateOf(checkpoint))) {
      throw new ProofError(
        'not_included',
        'The proof does not lead from the entry to the signed root: the entry is not in the trail, or the receipt was altered or re-encoded.',
      );
    }
    const timestamp = value.timestamp === undefined ? null : this.timeOf(value.timestamp, place);
    return { entry: provenPart(stored), checkpoint, timestamp };
  }

  /** The authority vouches for the stamped note, so its key need not be known any more. */
  private timeOf(given: unknown, place: { index: number; hash: Buffer }): Timestamp {
    const { value } = readObject(given, 'a timestamp', ['tlogProof', 'token']);
    const { index, hashes, note } = readTlogProof(value.tlogProof);
    const token = readText(value.token, 'a timestamp');
    try {
      if (index !== place.index || !provesInclusion(hashes, place, stateOf(readTreeText(note)))) {
        throw new TimestampError('it is for a tree that does not hold the entry');
      }
      if (this.stamped?.note !== note || this.stamped.token !== token) {
        const bytes = decodeBase64(token);
        if (!bytes) throw new TimestampError('it is not in base64');
        this.stamped = { note, token, timestamp: openTimestamp(bytes, note, { roots: this.roots }) };
      }
      return this.stamped.timestamp;
    } catch (error) {
      if (!(error instanceof TimestampError)) throw error;
      throw new ProofError('bad_timestamp', `The timestamp cannot be trusted: ${error.message}.`);
    }
  }
}

function sealedEntry(line: unknown): StoredEntry & { link: Link } {
  const stored = readEntry(line);
  if (!stored?.link) throw malformed(WHAT, 'its "entry" is not a whole, sealed entry');
  return { ...stored, link: stored.link };
}

/** An entry without the fields that no hash covers. */
export function provenPart(stored: StoredEntry): AuditEntry {
  return { ...toAuditEntry(stored), batchId: null, context: null };
}

/**
 * Checks that an entry is in a trail, with no database and no secret. The receipt may be an object,
 * its JSON, or the bytes of a file in UTF-8 or UTF-16.
 *
 * @throws {ProofError} With the cause.
 */
export function verifyReceipt(
  receipt: Receipt | string | Uint8Array,
  verifierKeys: VerifierKeys,
  options?: VerifyReceiptOptions,
): VerifiedReceipt {
  return new ReceiptVerifier(verifierKeys, options).verify(receipt);
}
