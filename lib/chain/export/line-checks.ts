import { entryDigest, genesisHash } from '../../entry/digest.js';
import type { EntryRow, Link, StoredEntry } from '../../entry/entry-row.js';
import type { Keyring } from '../../entry/keyring.js';
import { ChainWalk, type Anchor } from '../verification/chain-walk.js';
import type { ChainPosition, Findings, VerifyResult } from '../verification/findings.js';
import { checkOwnHashes, mayAccount, orWrongSecret } from '../verification/own-hashes.js';

export type Counts = Pick<VerifyResult, 'checked' | 'pruned' | 'erased' | 'keyedFrom' | 'head'>;

export interface CheckPlan {
  keyring: Keyring;
  keyedFrom: number | undefined;
  findings: Findings;
}

/** What is done with the sealed entries of a file. */
export interface LineCheck {
  step(link: Link, row: EntryRow): void;
  finish(): Counts;
}

/** For an export of the whole trail: every rule of the chain. */
export class WholeChainCheck implements LineCheck {
  /** Entries that are too old for the walk to know that they are no copies, by digest. */
  readonly unsure = new Map<string, Link>();
  readonly walk: ChainWalk;

  constructor(
    { keyring, keyedFrom, findings }: CheckPlan,
    private readonly head: ChainPosition,
    checkpoints: readonly ChainPosition[],
  ) {
    const anchors: Anchor[] = [{ by: 'head', sequence: head.sequence, hash: head.hash }];
    for (const { chainId, sequence, hash } of checkpoints) {
      if (chainId === head.chainId) anchors.push({ by: 'checkpoint', sequence, hash });
      else {
        const message = `The checkpoint is of chain ${chainId}, and this is another: the chain was replaced, or the checkpoint belongs to another database.`;
        findings.add('checkpoint_mismatch', {}, message);
      }
    }
    // No allowance is made for a prune under way: whoever holds the file could claim one.
    const start = { sequence: 0, hash: genesisHash(head.chainId) };
    this.walk = new ChainWalk({ keyring, keyedFrom, start, anchors }, findings);
  }

  step(link: Link, row: EntryRow): void {
    if (this.walk.step(link, row)) this.unsure.set(row.digest, link);
  }

  finish(): Counts {
    const { sequence, hash } = this.walk.last;
    return { ...this.walk.finish(), head: { chainId: this.head.chainId, sequence, hash } };
  }
}

/** For a selection of entries in any order: their own hashes, and nothing about their neighbours. */
export class SelectionCheck implements LineCheck {
  private checked = 0;
  private erased = 0;
  private firstKeyed: number | null = null;
  private lastUnkeyed: Link | undefined;
  private keysEnabledAt: number | undefined;

  constructor(private readonly plan: CheckPlan) {}

  step(link: Link, row: EntryRow): void {
    this.checked++;
    const standing = checkOwnHashes(link, row, this.plan.keyring, this.plan.findings);
    if (standing === 'damaged') return;
    if (row.erased !== null) this.erased++;
    if (link.keyId === null) {
      if (link.sequence > (this.lastUnkeyed?.sequence ?? -Infinity)) this.lastUnkeyed = link;
      return;
    }
    this.firstKeyed = Math.min(link.sequence, this.firstKeyed ?? Infinity);
    if (standing === 'sound' && row.event === 'keys_enabled' && mayAccount(link, row)) {
      this.keysEnabledAt = link.sequence;
    }
  }

  finish(): Counts {
    const { checked, erased, firstKeyed, lastUnkeyed, plan } = this;
    // With keys given, links must have one from the start, unless something names a later place.
    const assumed = plan.keyring.writeKeyId === null ? Infinity : -Infinity;
    const keyedFrom = Math.min(plan.keyedFrom ?? this.keysEnabledAt ?? assumed, firstKeyed ?? Infinity);
    if (lastUnkeyed && lastUnkeyed.sequence >= keyedFrom) {
      const message = `Link ${lastUnkeyed.sequence} has no key: it was stripped. If keys were turned on after it, say where with keyedFrom (--keyed-from).`;
      plan.findings.add('key_stripped', lastUnkeyed, message);
    }
    return { checked, erased, pruned: 0, keyedFrom: firstKeyed, head: null };
  }
}

/** For light and waiting entries, which have a digest and no link. */
export class UnsealedCheck {
  private readonly counts = { waiting: 0, light: 0 };
  private waitsUnkeyed: string | undefined;
  private keysCameLater: boolean;

  constructor(private readonly plan: CheckPlan) {
    this.keysCameLater = (plan.keyedFrom ?? 1) > 1;
  }

  /** Call with every entry, sealed or not. */
  see({ id: entryId, row, link }: StoredEntry): void {
    if (link) {
      this.keysCameLater ||= link.keyId !== null && row.event === 'keys_enabled' && mayAccount(link, row);
      return;
    }
    const { keyring, findings } = this.plan;
    this.counts[row.chained ? 'waiting' : 'light']++;
    if (row.chained && row.keyId === null) this.waitsUnkeyed ??= entryId;
    const hasher = keyring.hasher(row.keyId);
    if (!hasher) findings.keyMissing(row.keyId!, { entryId });
    else if (entryDigest(row, hasher) !== row.digest) {
      findings.add(
        'entry_altered',
        { entryId },
        `Entry ${entryId} does not match its digest: it was altered${orWrongSecret(row.keyId)}.`,
      );
    }
  }

  finish(): { waiting: number; light: number } {
    const { waitsUnkeyed: entryId, plan } = this;
    if (entryId !== undefined && plan.keyring.writeKeyId !== null && !this.keysCameLater) {
      const message = `Entry ${entryId} has neither a link nor a key: it was forged, or recorded by an instance without keys.`;
      plan.findings.add('key_stripped', { entryId }, message);
    }
    return this.counts;
  }
}
