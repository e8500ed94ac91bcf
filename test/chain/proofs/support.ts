import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fc from 'fast-check';
import { AuditLifecycleService } from 'nestjs-audit-chain';
import type { AuditCriteria, CheckpointOptions, Receipt } from 'nestjs-audit-chain';
import type { TestApp } from '../../support/app.js';
import { K1, setup, signerKey } from '../fixtures.js';

/** An application with a keyed chain and a checkpoint key. */
export const proving = (checkpoints: CheckpointOptions = {}) =>
  setup({ keys: [K1], checkpoints: { signerKey, ...checkpoints } });

export const lifecycle = (t: TestApp) => t.app.get(AuditLifecycleService);

export const textOf = async (stream: NodeJS.ReadableStream & { toArray(): Promise<Buffer[]> }) =>
  Buffer.concat(await stream.toArray()).toString();

export async function receipts(t: TestApp, criteria: AuditCriteria = {}): Promise<Receipt[]> {
  const text = await textOf(t.query.export({ order: 'asc', ...criteria }, { format: 'receipts' }));
  return text
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));
}

/** The Merkle tree hash as RFC 6962 defines it, with nothing of the package. */
export function rootOf(leaves: readonly string[]): Buffer {
  const sha = (...parts: Buffer[]) => createHash('sha256').update(Buffer.concat(parts)).digest();
  if (leaves.length < 2) return leaves.length ? sha(Buffer.of(0), Buffer.from(leaves[0])) : sha();
  const left = 2 ** (Math.ceil(Math.log2(leaves.length)) - 1);
  return sha(Buffer.of(1), rootOf(leaves.slice(0, left)), rootOf(leaves.slice(left)));
}

/** `describe`, if a command runs. In CI, a missing one is a failure and not a skip. */
export function describeWith(command: string, args: string[], env = process.env) {
  const isThere = spawnSync(command, args, { env }).status === 0;
  if (!isThere && process.env.CI)
    throw new Error(`"${command} ${args.join(' ')}" fails, and CI runs every test.`);
  return isThere ? describe : describe.skip;
}

/** The code of the error that a check throws. */
export function refusal(check: () => unknown): string | undefined {
  try {
    check();
    return undefined;
  } catch (error) {
    return (error as { code?: string }).code ?? `unexpected ${String(error)}`;
  }
}

/** A seeded sample, unless the environment asks for another seed or a longer run. */
export const FUZZ = {
  seed: Number(process.env.AUDIT_TEST_SEED ?? 6962),
  numRuns: Number(process.env.AUDIT_TEST_RUNS ?? 300),
  limitMs: process.env.AUDIT_TEST_RUNS ? 3_600_000 : undefined,
};

/** These bytes after a few changes: a flipped bit, a cut, an insertion, or a piece that is repeated or lost. */
export function damageOf(original: Buffer): fc.Arbitrary<Buffer> {
  const place = fc.noBias(fc.nat(original.length - 1));
  const noise = fc.oneof(
    fc.uint8Array({ maxLength: 4 }),
    fc
      .constantFrom('\n', '\\n', '"', '\\u0000', '0', '-', ' ', '{', '[', 'null', '\uFEFF', '—')
      .map((text) => Buffer.from(text)),
  );
  const edit = fc.tuple(fc.noBias(fc.nat(5)), place, fc.nat(60), noise);
  return fc.array(edit, { minLength: 1, maxLength: 3 }).map((edits) =>
    edits.reduce((bytes, [kind, at, length, extra]) => {
      const flipped = Buffer.of(bytes[at] ^ (1 << (length % 8)));
      const [inserted, dropped] = (
        [
          [flipped, 1],
          [flipped, 1],
          [extra, 0],
          [extra, length],
          [bytes.subarray(at, at + length), 0],
          [extra, Infinity],
        ] as const
      )[kind];
      return Buffer.concat([bytes.subarray(0, at), inserted, bytes.subarray(at + dropped)]);
    }, original),
  );
}
