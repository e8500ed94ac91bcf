import { verifierKeysOf } from '../../chain/checkpoints/checkpoint-options.js';
import { openCheckpoint } from '../../chain/checkpoints/checkpoint.js';
import { CheckpointRefusedError } from '../../chain/checkpoints/refusal.js';
import { openTreeCheckpoint } from '../../chain/proofs/tree-checkpoint.js';
import type { VerifyResult } from '../../chain/verification/findings.js';
import { AuditChainService } from '../../monitoring/audit-chain.service.js';
import { withTrail } from '../database/open-trail.js';
import { CliError, EXIT, interruption as signal, type ExitCode } from '../io/exit.js';
import { ANYONE, refuseExisting, writeWhole } from '../io/files.js';
import type { CommonFlags } from '../io/flags.js';
import { report, tell } from '../io/output.js';
import { awaitTimestamps, checkpointOptionsOf, type SigningFlags } from '../io/signing.js';
import { exitCodeFor, findingLines } from '../io/verdict.js';

export interface CheckpointFlags extends CommonFlags, SigningFlags {
  output?: string;
  force?: boolean;
  tree?: boolean;
}

export async function run(flags: CheckpointFlags): Promise<ExitCode> {
  const { json, force, tree } = flags;
  const file = flags.output === '-' ? undefined : flags.output;
  const checkpoints = await checkpointOptionsOf(flags, 'A checkpoint');
  if (flags.timestampUrl && !tree && !checkpoints.store) {
    throw new CliError('--timestamp-url needs a place to keep the timestamp. Add --store or --tree.');
  }
  if (file !== undefined)
    await refuseExisting(file, 'It may be evidence; choose another name, or use --store.');

  return withTrail(flags, { keys: 'check', checkpoints }, async (trail) => {
    const chain = new AuditChainService(trail);
    let note: string;
    try {
      note = await (tree ? chain.treeCheckpoint({ signal }) : chain.checkpoint({ force, signal }));
    } catch (error) {
      if (error instanceof CheckpointRefusedError) return refused(error.result, json);
      throw error;
    }
    const keys = verifierKeysOf(checkpoints);
    const result = tree ? openTreeCheckpoint(note, keys) : { note, ...openCheckpoint(note, keys) };
    if (file === undefined) await report(json, result, note.trimEnd().split('\n'));
    else {
      await writeWhole(file, ANYONE, (write) => write(note));
      await report(json, { ...result, file }, [
        `The checkpoint of sequence ${'size' in result ? result.size : result.sequence} is in "${file}".`,
      ]);
    }
    if (trail.monitor.tree.failure) tell(trail.monitor.tree.failure);
    await awaitTimestamps(trail.monitor.checkpoints.authority);
    return EXIT.ok;
  });
}

/** Standard output is often the checkpoint's file, so the findings stay out of it. */
async function refused(result: VerifyResult, json: boolean | undefined): Promise<ExitCode> {
  const { errors, moreErrors } = result;
  if (json) await report(json, { note: null, ...result }, []);
  else
    ['No checkpoint was made, as the chain does not verify:', ...findingLines(errors, moreErrors)].forEach(
      tell,
    );
  return exitCodeFor(errors, moreErrors);
}
