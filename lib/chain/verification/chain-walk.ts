import { parseValues, type EntryRow, type Link } from '../../entry/entry-row.js';
import type { Keyring } from '../../entry/keyring.js';
import { ErasureLedger } from './erasure-ledger.js';
import type { Findings, VerifyResult } from './findings.js';
import { checkOwnHashes, isSystemEntry, mayAccount } from './own-hashes.js';
import { PruneLedger } from './prune-ledger.js';
import { RecentDigests } from './recent-digests.js';

/** A link that the chain must contain, by the word of its head table or of a checkpoint. */
export interface Anchor {
  by: 'head' | 'checkpoint';
  /** How a message names it, if not by `by`. */
  name?: string;
  sequence: number;
  hash: string;
}

export interface WalkPlan {
  keyring: Keyring;
  /** The option of that name. */
  keyedFrom?: number | undefined;
  /** What the first link follows. `keyId` is that of the link there, if known. */
  start: { sequence: number; hash: string; keyId?: string | null | undefined };
  /** The link at the start is gone, so a prune must account for it. */
  startIsGone?: boolean;
  anchors: readonly Anchor[];
  /** The length of the chain when reading began, if it can change meanwhile. */
  lengthAtStart?: number;
}

export function reportRewritten(findings: Findings, { by, name = by, sequence }: Anchor): void {
  const message = `Link ${sequence} is not the one that the ${name} names: the chain was rewritten.`;
  findings.add(`${by}_mismatch`, { sequence }, message);
}

/** The rules of verification, applied to links in their order. It reads nothing itself. */
export class ChainWalk {
  checked = 0;
  /** The last link met, or the start. */
  last: WalkPlan['start'];
  readonly erasures = new ErasureLedger();
  private keyedFrom: number | null = null;
  private hasMetOrdinaryEntry = false;
  private readonly anchors: Set<Anchor>;
  private readonly prunes: PruneLedger;
  private readonly digests = new RecentDigests();

  constructor(
    private readonly plan: WalkPlan,
    private readonly findings: Findings,
  ) {
    this.last = plan.start;
    this.anchors = new Set(plan.anchors);
    this.prunes = new PruneLedger(plan.keyring, findings, plan.start.sequence, (sequence, hash) =>
      this.checkAnchors(sequence, hash),
    );
    this.checkAnchors(plan.start.sequence, plan.start.hash);
  }

  /**
   * `row` is null if the link's entry is gone. Returns true if the entry is sound, but too old for
   * the walk to know by itself that it is no copy.
   */
  step(link: Link, row: EntryRow | null): boolean {
    const { findings } = this;
    this.checkContinuity(link);
    this.checkAnchors(link.sequence, link.hash);
    const keysHold = this.checkKeys(link, row);
    this.last = link;
    if (!row) {
      findings.add('entry_missing', link, `Entry ${link.entryId} at sequence ${link.sequence} is missing.`);
      return false;
    }
    this.checked++;
    if (!isSystemEntry(row)) this.hasMetOrdinaryEntry = true;
    if (checkOwnHashes(link, row, this.plan.keyring, findings) === 'damaged') return false;
    if (row.erased !== null) this.erasures.blank(link, row);
    if (keysHold && mayAccount(link, row)) {
      if (row.event === 'erased') this.erasures.account(row);
      if (row.event === 'pruned')
        this.prunes.account(link, row, link.sequence > (this.plan.lengthAtStart ?? Infinity));
    }
    const seen = this.digests.add(row);
    if (seen === 'repeated') this.copied(link);
    return seen === 'unsure' || (seen === 'new' && this.plan.start.sequence > 0);
  }

  copied(link: Link): void {
    this.findings.add('entry_copied', link, `Entry ${link.entryId} is a copy of an earlier entry.`);
  }

  /** Call after the last link. */
  finish(): Pick<VerifyResult, 'checked' | 'pruned' | 'erased' | 'keyedFrom'> {
    const { findings, last, checked, keyedFrom, plan } = this;
    if (plan.startIsGone && !this.prunes.covers(plan.start.sequence)) {
      const message = `The chain no longer has link ${plan.start.sequence}, which the checkpoint names, and no sealed prune accounts for that.`;
      findings.add('checkpoint_mismatch', { sequence: plan.start.sequence }, message);
    }
    for (const { by, name = by, sequence } of this.anchors) {
      // One within the chain has been compared, or is in a gap, which the ledger answers for.
      if (sequence <= last.sequence) continue;
      const message = `The chain ends at sequence ${last.sequence}, but the ${name} says it reached ${sequence}: its tail was cut off.`;
      findings.add(`${by}_mismatch`, { sequence: last.sequence + 1 }, message);
    }
    const hasKeys = keyedFrom !== null || typeof plan.start.keyId === 'string';
    if (plan.keyring.writeKeyId !== null && last.keyId === null && !hasKeys) {
      const message =
        'chain.keys is given, but no link has a key: they were stripped, or the application has not started with them yet.';
      findings.add('key_stripped', last, message);
    }
    return { checked, keyedFrom, pruned: this.prunes.settle(), erased: this.erasures.settle(findings) };
  }

  private checkContinuity(link: Link): void {
    const { last } = this;
    if (link.sequence > last.sequence + 1) {
      this.prunes.gap({
        first: last.sequence + 1,
        last: link.sequence - 1,
        prevHash: last.hash,
        hash: link.prevHash,
        needsBridge: this.hasMetOrdinaryEntry,
        atStart: last === this.plan.start && last.sequence > 0,
      });
    } else if (link.sequence <= last.sequence || link.prevHash !== last.hash) {
      const before = last.sequence ? `link ${last.sequence}` : "the chain's start";
      this.findings.add('chain_broken', link, `Link ${link.sequence} does not follow from ${before}.`);
    }
  }

  /** Every claim about an anchor's link is compared: a true one must not cover for a false one. */
  private checkAnchors(sequence: number, hash: string): void {
    for (const anchor of this.anchors) {
      if (anchor.sequence !== sequence || anchor.hash === hash) continue;
      this.anchors.delete(anchor);
      reportRewritten(this.findings, anchor);
    }
  }

  /** Once a chain has keys it keeps them, and it gets them only by an entry that says so. */
  private checkKeys(link: Link, row: EntryRow | null): boolean {
    const { last, plan } = this;
    if (link.keyId === null) {
      const hadKeys = this.keyedFrom !== null || typeof plan.start.keyId === 'string';
      if (!hadKeys && link.sequence < (plan.keyedFrom ?? Infinity)) return true;
      this.findings.keyStripped(link, hadKeys ? undefined : plan.keyedFrom);
      return false;
    }
    if (this.keyedFrom !== null) return true;
    this.keyedFrom = link.sequence;
    const announced = row?.event === 'keys_enabled' && mayAccount(link, row);
    if (last.keyId === null && !(announced && parseValues(row.meta)?.prevHash === link.prevHash)) {
      const message = `The links before ${link.sequence} have no key, and no entry says that keys were turned on there.`;
      this.findings.add('key_stripped', link, message);
    }
    return true;
  }
}
