import { AuditError } from '../../entry/errors.js';

/**
 * Why a proof was refused:
 * - `malformed`: it is cut off, too large, or no such proof at all.
 * - `unknown_signer`: none of the given keys signed its checkpoint.
 * - `bad_signature`: the checkpoint was changed after it was signed.
 * - `altered`: the entry is not the one that the leaf describes.
 * - `not_included`: the leaf is not in the signed tree.
 * - `inconsistent`: the newer tree does not begin with the older one.
 * - `bad_timestamp`: the timestamp is damaged, is for something else, or is not from a trusted authority.
 */
export type ProofErrorCode =
  | 'malformed'
  | 'unknown_signer'
  | 'bad_signature'
  | 'altered'
  | 'not_included'
  | 'inconsistent'
  | 'bad_timestamp';

/** A receipt, a tree checkpoint or a consistency proof does not hold. The message quotes no entry. */
export class ProofError extends AuditError {
  override readonly name = 'ProofError';

  constructor(
    readonly code: ProofErrorCode,
    message: string,
  ) {
    super(message);
  }
}

/** `what` is the thing that was expected, with its article. */
export function malformed(what: string, cause: string): ProofError {
  return new ProofError('malformed', `This is not ${what}: ${cause}. Use the original, whole and unchanged.`);
}
