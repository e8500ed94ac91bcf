import { verifierKeysOf } from '../../chain/checkpoints/checkpoint-options.js';
import { openCheckpoint } from '../../chain/checkpoints/checkpoint.js';
import { CheckpointRefusedError } from '../../chain/checkpoints/refusal.js';
import type { VerifyResult } from '../../chain/verification/findings.js';
import { AuditChainService } from '../../monitoring/audit-chain.service.js';
import { withTrail } from '../database/open-trail.js';
import { readSignerKey, readVerifierKeys } from '../io/checkpoint-files.js';
import { CliError, EXIT, interruption as signal, type ExitCode } from '../io/exit.js';
import { ANYONE, refuseExisting, writeWhole } from '../io/files.js';
import { fromEnvironment, type CommonFlags } from '../io/flags.js';
import { report, tell } from '../io/output.js';
import { exitCodeFor, findingLines } from '../io/verdict.js';

export interface CheckpointFlags extends CommonFlags {
  signerKeyFile?: string;
  verifierKey?: string[];
  store?: string;
  output?: string;
  force?: boolean;
}

export async function run(flags: CheckpointFlags): Promise<ExitCode> {
  const { json, force, store = fromEnvironment('AUDIT_CHECKPOINT_DIR') } = flags;
  const file = flags.output === '-' ? undefined : flags.output;
  const signerKey = await readSignerKey(flags.signerKeyFile);
  if (signerKey === undefined) {
    throw new CliError(
      'A checkpoint needs a key to sign it. Make one with "audit-chain keygen", then give --signer-key-file or set AUDIT_SIGNER_KEY.',
    );
  }
  const checkpoints = { signerKey, store, verifierKeys: await readVerifierKeys(flags.verifierKey) };
  if (file !== undefined)
    await refuseExisting(file, 'It may be evidence; choose another name, or use --store.');

  return withTrail(flags, { keys: 'check', checkpoints }, async (trail) => {
    let note: string;
    try {
      note = await new AuditChainService(trail).checkpoint({ force, signal });
    } catch (error) {
      if (error instanceof CheckpointRefusedError) return refused(error.result, json);
      throw error;
    }
    const result = { note, ...openCheckpoint(note, verifierKeysOf(checkpoints)) };
    if (file === undefined) await report(json, result, note.trimEnd().split('\n'));
    else {
      await writeWhole(file, ANYONE, (write) => write(note));
      await report(json, { ...result, file }, [
        `The checkpoint of sequence ${result.sequence} is in "${file}".`,
      ]);
    }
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
