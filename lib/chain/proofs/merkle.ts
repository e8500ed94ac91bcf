// The Merkle tree of RFC 6962, section 2.1. Sizes pass 32 bits, so there is no bit arithmetic here.
import { hash } from 'node:crypto';

export const HASH_BYTES = 32;
export const EMPTY_ROOT = hash('sha256', '', 'buffer');

/** The leaves from `start` up to, and without, `end`. */
export type Span = readonly [start: number, end: number];

export interface TreeState {
  size: number;
  root: Buffer;
}

export function leafHash(leaf: string): Buffer {
  return hash('sha256', `\0${leaf}`, 'buffer');
}

const pair = Buffer.alloc(1 + 2 * HASH_BYTES, 1);

export function nodeHash(left: Buffer, right: Buffer): Buffer {
  pair.set(left, 1);
  pair.set(right, 1 + HASH_BYTES);
  return hash('sha256', pair, 'buffer');
}

/** Where a span of two or more leaves divides: after the greatest power of two that leaves a rest. */
export function middle([start, end]: Span): number {
  let width = 1;
  while (width * 2 < end - start) width *= 2;
  return start + width;
}

/** Goes from the root towards a leaf until `isThere`, and gives the subtrees passed by, the lowest first. */
function descend(size: number, index: number, isThere: (span: Span) => boolean): [Span, Span[]] {
  const passed: Span[] = [];
  let span: Span = [0, size];
  while (!isThere(span)) {
    const split = middle(span);
    const left: Span = [span[0], split];
    const right: Span = [split, span[1]];
    passed.unshift(index < split ? right : left);
    span = index < split ? left : right;
  }
  return [span, passed];
}

/** The subtrees whose hashes prove a leaf, in the order of the proof. */
export function inclusionSpans(index: number, size: number): Span[] {
  return descend(size, index, ([start, end]) => end - start === 1)[1];
}

/** The same for the proof that a tree begins with an older one, which is not empty. */
export function consistencySpans(oldSize: number, size: number): Span[] {
  const [last, passed] = descend(size, oldSize - 1, ([, end]) => end === oldSize);
  // A subtree that is the whole older tree is left out: the verifier has its root.
  return last[0] === 0 ? passed : [last, ...passed];
}

const isCount = (value: number): boolean => Number.isSafeInteger(value) && value >= 0;
const areHashes = (hashes: readonly Buffer[]): boolean => hashes.every(({ length }) => length === HASH_BYTES);

export function provesInclusion(
  proof: readonly Buffer[],
  leaf: { index: number; hash: Buffer },
  { size, root }: TreeState,
): boolean {
  if (!isCount(leaf.index) || !isCount(size) || leaf.index >= size) return false;
  const spans = inclusionSpans(leaf.index, size);
  if (proof.length !== spans.length || !areHashes([leaf.hash, ...proof])) return false;
  return proof
    .reduce(
      (own, other, at) => (spans[at]![0] < leaf.index ? nodeHash(other, own) : nodeHash(own, other)),
      leaf.hash,
    )
    .equals(root);
}

/** False for an empty older tree, of which a proof says nothing. */
export function provesConsistency(proof: readonly Buffer[], older: TreeState, newer: TreeState): boolean {
  if (!isCount(older.size) || !isCount(newer.size) || !older.size || older.size > newer.size) return false;
  const spans = consistencySpans(older.size, newer.size);
  if (proof.length !== spans.length) return false;
  if (!spans.length) return older.root.equals(newer.root);
  if (!areHashes([older.root, ...proof])) return false;
  let [oldRoot, newRoot] = [older.root, older.root];
  proof.forEach((other, at) => {
    const [, end] = spans[at]!;
    if (end === older.size) oldRoot = newRoot = other;
    else if (end > older.size) newRoot = nodeHash(newRoot, other);
    else [oldRoot, newRoot] = [nodeHash(other, oldRoot), nodeHash(other, newRoot)];
  });
  return oldRoot.equals(older.root) && newRoot.equals(newer.root);
}
