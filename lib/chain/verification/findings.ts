/**
 * Why verification failed.
 *
 * - `entry_altered`: The entry does not match its digest. If all entries of one key fail, that key's secret
 *   is wrong.
 * - `link_altered`: The link does not match its entry: one of them was altered, swapped or replaced.
 * - `chain_broken`: The link does not follow from the one before it.
 * - `entry_missing`: An entry or a link is gone, and no sealed prune accounts for it.
 * - `entry_unsealed`: A chained entry is neither sealed nor waiting: it was inserted by hand, or lost its
 *   link or mark.
 * - `entry_copied`: A copy of another entry was sealed.
 * - `stray_mark`: A waiting mark names an entry that is gone or sealed already.
 * - `erasure_unaccounted`: A part of the entry is blank, and no sealed erasure accounts for it.
 * - `prune_invalid`: A prune entry does not fit the links around its gap.
 * - `head_mismatch`: The table `audit_head`, or what a health probe saw earlier, disagrees with the links.
 * - `checkpoint_mismatch`: The chain does not contain the checkpoint: it was cut, rewritten or replaced.
 * - `capture_gap`: Only in an alert: triggers were not as they should be.
 * - `checkpoint_invalid`: The note is damaged, or no trusted key signed it.
 * - `key_stripped`: A link or a waiting entry has no key where the chain has keys.
 * - `key_missing`: A key was not given, so what it made was not checked. Reported once for each key. This is
 *   not evidence of tampering.
 * - `unknown_format`: The entry's format version was altered, or is from a later release.
 */
export type ChainErrorReason =
  | 'entry_altered'
  | 'entry_missing'
  | 'entry_unsealed'
  | 'entry_copied'
  | 'link_altered'
  | 'chain_broken'
  | 'head_mismatch'
  | 'stray_mark'
  | 'erasure_unaccounted'
  | 'prune_invalid'
  | 'key_missing'
  | 'key_stripped'
  | 'unknown_format'
  | 'checkpoint_mismatch'
  | 'checkpoint_invalid'
  /** Only in an alert: triggers were not as they should be. The chain itself is sound. */
  | 'capture_gap';

/** One finding of a verification. */
export interface ChainError {
  reason: ChainErrorReason;
  sequence: number | null;
  entryId: string | null;
  message: string;
}

/** A place in a chain. */
export interface ChainPosition {
  chainId: string;
  sequence: number;
  hash: string;
}

/** What `verifyChain()` found. */
export interface VerifyResult {
  valid: boolean;
  /** The chained entries that were checked. */
  checked: number;
  /**
   * The first 1,000 findings, and any on a checkpoint. Their `sequence` and `entryId` are null where they do
   * not apply.
   */
  errors: ChainError[];
  /** How many findings there were beyond those. */
  moreErrors: number;
  /** Entries that are recorded and not sealed yet, and so were not checked. */
  waiting: number;
  /** Entries that are gone, and accounted for by a sealed prune entry. */
  pruned: number;
  /** Checked entries with a part that is erased, and accounted for by a sealed erasure entry. */
  erased: number;
  /** The first sequence number seen that has a key; null if none has. */
  keyedFrom: number | null;
  /** The last link that was reached; null when only some entries' own hashes were checked. */
  head: ChainPosition | null;
  /** The furthest checkpoint that the chain was held against; null if there was none. */
  checkpoint?: (ChainPosition & { time: Date }) | null;
}

export const MOST_ERRORS = 1000;

/** The findings in a few words. It quotes no stored text, so it is safe in a log or a chat. */
export function describeFindings({ errors, moreErrors }: VerifyResult): string {
  const shown = errors.slice(0, 3).map(({ reason, sequence, entryId }) => {
    const at = sequence === null ? '' : ` at sequence ${sequence}`;
    return `${reason}${at}${entryId === null ? '' : ` (entry ${entryId.replace(/[^\d-]/g, '?')})`}`;
  });
  const more = errors.length + moreErrors - shown.length;
  return shown.join(', ') + (more ? ` and ${more} more` : '');
}

export interface Place {
  sequence?: number | null;
  entryId?: string | null;
}

export class Findings {
  private readonly errors: ChainError[] = [];
  private readonly missingKeys = new Set<string>();
  private count = 0;

  add(reason: ChainErrorReason, { sequence = null, entryId = null }: Place, message: string): void {
    // What a checkpoint says comes last and matters most, so other findings must not crowd it out.
    if (this.count++ < MOST_ERRORS || reason.startsWith('checkpoint_')) {
      this.errors.push({ reason, sequence, entryId, message });
    }
  }

  /** `keyedFrom` is that option, if it is why the link should have a key. */
  keyStripped(link: Place, keyedFrom?: number): void {
    const why =
      keyedFrom === undefined
        ? 'the chain has keys there'
        : `keyedFrom says that links have one from ${keyedFrom} on. The keys were stripped, or keyedFrom is too low`;
    this.add('key_stripped', link, `Link ${link.sequence} has no key, though ${why}.`);
  }

  /** Reported once for each key, however many entries it made. */
  keyMissing(keyId: string, place: Place): void {
    if (this.missingKeys.has(keyId)) return;
    if (this.missingKeys.size < MOST_ERRORS) this.missingKeys.add(keyId);
    this.add(
      'key_missing',
      place,
      `Key ${JSON.stringify(keyId)} is not among the keys given, so what it made cannot be checked. Add it to chain.keys.`,
    );
  }

  summary(): Pick<VerifyResult, 'valid' | 'errors' | 'moreErrors'> {
    const errors = this.errors.toSorted(
      (a, b) => (a.sequence ?? Number.MAX_VALUE) - (b.sequence ?? Number.MAX_VALUE),
    );
    return { valid: this.count === 0, errors, moreErrors: this.count - errors.length };
  }
}
