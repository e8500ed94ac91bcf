import { linkHash } from '../../entry/digest.js';
import { parseValues, type EntryRow, type Link } from '../../entry/entry-row.js';
import type { Keyring } from '../../entry/keyring.js';
import type { PrunedLink, PrunedRun } from '../../entry/system-entries.js';
import type { Findings } from './findings.js';

/** Consecutive sequence numbers, with the hash before the first and the hash of the last. */
interface Span {
  first: number;
  last: number;
  prevHash: string;
  hash: string;
}

export interface Gap extends Span {
  /** An entry other than a system entry lies before it. */
  needsBridge: boolean;
  /** The walk began right before it, possibly in the middle of a pruned run. */
  atStart: boolean;
}

interface Run extends Span {
  bridged: boolean;
  /** It was pruned while the walk was under way, so the walk may have seen some of it. */
  fresh: boolean;
}

function isPrunedLink(link: unknown): link is PrunedLink {
  return Array.isArray(link) && typeof link[0] === 'string' && typeof link[1] === 'string';
}

function isRun(run: unknown): run is PrunedRun {
  if (!Array.isArray(run)) return false;
  const [first, last, prevHash, hash, links] = run as PrunedRun;
  return (
    Number.isSafeInteger(first) &&
    Number.isSafeInteger(last) &&
    first <= last &&
    typeof prevHash === 'string' &&
    typeof hash === 'string' &&
    (links === null ||
      (Array.isArray(links) && links.length === last - first + 1 && links.every(isPrunedLink)))
  );
}

/** Holds each gap in the chain against the sealed prune entries, which come after it. */
export class PruneLedger {
  private readonly gaps: Gap[] = [];
  private readonly runs: Run[] = [];

  /** `from` is where the walk starts. `onHash` is told every hash of a pruned link that an account makes known. */
  constructor(
    private readonly keyring: Keyring,
    private readonly findings: Findings,
    private readonly from: number,
    private readonly onHash: (sequence: number, hash: string) => void,
  ) {}

  gap(gap: Gap): void {
    this.gaps.push(gap);
  }

  /** Notes a sealed prune entry. */
  account(link: Link, row: EntryRow, fresh: boolean): void {
    const runs = parseValues(row.meta)?.runs;
    for (const run of Array.isArray(runs) ? (runs as unknown[]) : []) {
      if (isRun(run) && run[1] < this.from) continue;
      if (isRun(run) && run[1] < link.sequence && this.bridges(run, link)) {
        const [first, last, prevHash, hash, links] = run;
        this.runs.push({ first, last, prevHash, hash, bridged: links !== null, fresh });
      } else {
        this.findings.add(
          'prune_invalid',
          link,
          `Prune entry ${link.entryId} lists links that do not fit together.`,
        );
      }
    }
  }

  covers(sequence: number): boolean {
    return this.runs.some(({ first, last }) => first <= sequence && sequence <= last);
  }

  /** Returns how many entries are pruned on the record. */
  settle(): number {
    const runs = this.runs.sort((a, b) => a.first - b.first);
    let pruned = 0;
    let index = 0;
    for (const gap of this.gaps) {
      let next = gap.first;
      // Undefined after entries that nothing accounts for.
      let hash: string | undefined = gap.prevHash;
      while (next <= gap.last) {
        while (index < runs.length && runs[index]!.last < next) index++;
        const run = runs[index];
        if (!run || run.first > next) {
          const last = Math.min(gap.last, (run?.first ?? Infinity) - 1);
          this.missing(next, last);
          [next, hash] = [last + 1, undefined];
          continue;
        }
        if (!fits(run, gap, next, hash)) {
          const message = `The prune entry for links ${run.first} to ${run.last} does not fit the chain around them.`;
          this.findings.add('prune_invalid', { sequence: next }, message);
        }
        pruned += Math.min(run.last, gap.last) - next + 1;
        [next, hash] = [run.last + 1, run.hash];
      }
    }
    return pruned;
  }

  private missing(first: number, last: number): void {
    const which =
      first === last
        ? `The entry at sequence ${first} is`
        : `The entries at sequence ${first} to ${last} are`;
    this.findings.add(
      'entry_missing',
      { sequence: first },
      `${which} missing, and no sealed prune accounts for that.`,
    );
  }

  private bridges([first, last, prevHash, hash, links]: PrunedRun, place: Link): boolean {
    this.onHash(last, hash);
    let current = prevHash;
    for (const [offset, [entryId, digest, keyId]] of (links ?? []).entries()) {
      const hasher = this.keyring.hasher(keyId);
      if (!hasher) {
        this.findings.keyMissing(String(keyId), place);
        return true;
      }
      current = linkHash({ sequence: first + offset, entryId, keyId, prevHash: current }, digest, hasher);
      this.onHash(first + offset, current);
    }
    return links === null || current === hash;
  }
}

function fits(run: Run, gap: Gap, next: number, hashBefore: string | undefined): boolean {
  const starts =
    run.first === next ? (hashBefore ?? run.prevHash) === run.prevHash : run.fresh || gap.atStart;
  const ends = run.last === gap.last ? run.hash === gap.hash : run.last < gap.last || run.fresh;
  return starts && ends && (run.bridged || run.fresh || !gap.needsBridge);
}
