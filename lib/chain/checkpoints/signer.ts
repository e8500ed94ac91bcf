import { AuditError, messageOf } from '../../entry/errors.js';
import { withinTime } from '../../entry/time-limit.js';
import { parseSignerKey, parseVerifierKey, type NoteVerifier } from './note-keys.js';
import { signNote } from './signed-note.js';

/** Signs checkpoints with an Ed25519 key that stays elsewhere, such as in a KMS. */
export interface CheckpointSigner {
  /** The public half. `verifierKeyFor()` makes it from the key that the KMS exports. */
  verifierKey: string;
  /** Gives the 64 bytes of the plain Ed25519 signature of `bytes`, which are not hashed first. */
  sign(bytes: Uint8Array): Uint8Array | ArrayBuffer | Promise<Uint8Array | ArrayBuffer>;
}

/** Turns text into a signed note, wherever the key is. */
export interface Signing {
  verifier: NoteVerifier;
  sign(text: string): string | Promise<string>;
}

const SIGN_TIMEOUT_MS = 30_000;

export function signingWith({
  signerKey,
  signer,
}: {
  signerKey?: string;
  signer?: CheckpointSigner;
}): Signing | undefined {
  if (signer) {
    const verifier = parseVerifierKey(signer.verifierKey);
    return { verifier, sign: (text) => signElsewhere(text, signer, verifier) };
  }
  if (signerKey === undefined) return undefined;
  const key = parseSignerKey(signerKey);
  return { verifier: key.verifier, sign: (text) => signNote(text, key) };
}

async function signElsewhere(
  text: string,
  signer: CheckpointSigner,
  verifier: NoteVerifier,
): Promise<string> {
  const answer = await withinTime(SIGN_TIMEOUT_MS, 'It', () => signer.sign(Buffer.from(text))).catch(
    (error: unknown) => {
      throw new AuditError(`chain.checkpoints.signer failed: ${messageOf(error)}`, { cause: error });
    },
  );
  const signature = ArrayBuffer.isView(answer)
    ? answer
    : new Uint8Array(typeof answer === 'object' ? answer : []);
  // A note that does not verify would stop every checkpoint after it.
  if (!verifier.verify(Buffer.from(text), signature)) {
    throw new AuditError(
      'chain.checkpoints.signer gave a signature that its verifierKey does not accept. sign() must return the 64 bytes of a plain Ed25519 signature, made with that key.',
    );
  }
  return signNote(text, { ...verifier, verifier, sign: () => signature });
}
