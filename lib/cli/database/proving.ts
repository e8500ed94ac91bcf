import { CheckpointRefusedError } from '../../chain/checkpoints/refusal.js';
import { ProofError } from '../../chain/proofs/proof-error.js';
import { ReceiptRefusedError } from '../../chain/tree/prover.js';
import { TreeDamagedError } from '../../chain/tree/tiles.js';
import { messageOf } from '../../entry/errors.js';
import type { Trail } from '../../wiring/trail.js';
import { CliError, EXIT, interruption as signal, type ExitCode } from '../io/exit.js';
import { OWNER_ONLY, refuseExisting, refuseSameFile, writeWhole, type Writer } from '../io/files.js';
import type { CommonFlags } from '../io/flags.js';
import { hasWritten, report, tell, write } from '../io/output.js';
import { SIGNER_FIX, awaitTimestamps, checkpointOptionsOf, type SigningFlags } from '../io/signing.js';
import { exitCodeFor, findingLines } from '../io/verdict.js';
import { withTrail } from './open-trail.js';

export interface ProvingFlags extends CommonFlags, SigningFlags {
  output?: string;
  force?: boolean;
}

/** What a command has written: for `--json`, in words, and as an exit code. */
export interface Written {
  result: object;
  what: string;
  code?: ExitCode;
}

/** Runs a command that writes proofs, to a file that appears whole or to standard output. */
export async function proving(
  flags: ProvingFlags,
  signs: string | undefined,
  work: (trail: Trail, to: Writer) => Promise<Written>,
): Promise<ExitCode> {
  const file = flags.output === '-' ? undefined : flags.output;
  const checkpoints = await checkpointOptionsOf(flags, signs);
  if (!checkpoints.signerKey && !checkpoints.verifierKeys?.length) {
    throw new CliError(
      'A proof needs the checkpoint key. Give --signer-key-file, or --verifier-key for entries that the tree has already.',
    );
  }
  if (file !== undefined && !flags.force) await refuseExisting(file, 'Add --force to replace it.');

  return withTrail(flags, { keys: 'check', checkpoints, look: 'prove or report' }, async (trail) => {
    const { type, database } = trail.dataSource.options;
    if (file !== undefined && type === 'better-sqlite3')
      await refuseSameFile(file, database, 'the database itself');
    try {
      await stampFirst(trail);
      if (file === undefined) return (await work(trail, write)).code ?? EXIT.ok;
      const { result, what, code = EXIT.ok } = await writeWhole(file, OWNER_ONLY, (to) => work(trail, to));
      await report(flags.json, { file, ...result }, [`Wrote ${what} to "${file}".`]);
      return code;
    } catch (error) {
      return refused(error, flags.json);
    }
  });
}

/** A receipt waits only briefly for its timestamp. A finding is for the work itself to deal with. */
async function stampFirst({ monitor: { checkpoints, tree } }: Trail): Promise<void> {
  if (!checkpoints.authority || !checkpoints.canSign) return;
  await tree.extend(signal).catch((error: unknown) => {
    if (!(error instanceof CheckpointRefusedError)) throw error;
  });
  await awaitTimestamps(checkpoints.authority);
}

/** Standard output is often the proof's file, so findings stay out of it. */
async function refused(error: unknown, json: boolean | undefined): Promise<ExitCode> {
  const message = messageOf(error);
  const result = error instanceof CheckpointRefusedError ? error.result : undefined;
  const isFinding =
    error instanceof TreeDamagedError ||
    (error instanceof ReceiptRefusedError && error.reason !== 'light') ||
    (error instanceof ProofError && error.code === 'inconsistent');
  if (!result && !isFinding) {
    if (!message.startsWith('A checkpoint needs a key')) throw error;
    throw new CliError(
      `The tree does not have every entry yet, and extending it needs a signer key. ${SIGNER_FIX}`,
    );
  }
  if (json && !hasWritten()) await report(json, { error: message, ...result }, []);
  if (!result) {
    tell(`audit-chain: ${message}`);
    return EXIT.findings;
  }
  [
    'The tree was not extended, as the chain does not verify:',
    ...findingLines(result.errors, result.moreErrors),
  ].forEach(tell);
  return exitCodeFor(result.errors, result.moreErrors);
}
