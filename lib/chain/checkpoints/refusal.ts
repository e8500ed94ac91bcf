import { AuditError } from '../../entry/errors.js';
import { describeFindings, type VerifyResult } from '../verification/findings.js';

/** No checkpoint was made, because it would vouch for a chain that fails verification. */
export class CheckpointRefusedError extends AuditError {
  override name = 'CheckpointRefusedError';

  constructor(
    readonly result: VerifyResult,
    fix = contradictsCheckpoint(result)
      ? 'Keep the old checkpoints as evidence; to go on with the chain as it is, restart with an empty store.'
      : 'To go on with the chain as it is, call checkpoint({ force: true }).',
  ) {
    super(`No checkpoint was made, as the chain fails verification: ${describeFindings(result)}. ${fix}`);
  }
}

export function contradictsCheckpoint({ errors }: VerifyResult): boolean {
  return errors.some(({ reason }) => reason.startsWith('checkpoint_'));
}
