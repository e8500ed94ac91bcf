/** Why verification failed. docs/verification.md explains each. */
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
  /** The first 1,000 findings, and any on a checkpoint. */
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
