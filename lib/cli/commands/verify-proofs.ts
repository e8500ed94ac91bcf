import { open } from 'node:fs/promises';
import { verifyConsistency } from '../../chain/proofs/consistency.js';
import { ProofError } from '../../chain/proofs/proof-error.js';
import { verifyReceiptFile } from '../../chain/proofs/receipt-file.js';
import { ReceiptVerifier } from '../../chain/proofs/receipt.js';
import { openTreeCheckpoint } from '../../chain/proofs/tree-checkpoint.js';
import { verifyReport } from '../../chain/report/verify-report.js';
import { Findings } from '../../chain/verification/findings.js';
import { messageOf } from '../../entry/errors.js';
import { CliError } from '../io/exit.js';
import { readSmallFile } from '../io/files.js';
import { reportFindings, type ProofVerification } from '../io/proof-verdict.js';
import type { VerifyFlags } from './verify-flags.js';

type Kind = ProofVerification['scope'];

export interface ProofFile {
  kind: Kind;
  path: string;
  read: () => AsyncIterable<Uint8Array>;
}

const STARTS: [Kind, RegExp][] = [
  ['receipts', /^\[?\{"(entry|leaf|tlogProof)":/],
  ['consistency', /^\{"(oldSize|hashes|checkpoint)":/],
  ['report', /^<.*nestjs-audit-chainreport/],
];

/** Undefined for an export, and for all else. Without its other bytes, the start reads the same in any encoding. */
export async function kindOf(path: string): Promise<Kind | undefined> {
  const file = await open(path);
  const { buffer, bytesRead } = await file.read(Buffer.alloc(4096)).finally(() => file.close());
  const start = buffer.toString('latin1', 0, bytesRead).replace(/[^!-~]/g, '');
  return STARTS.find(([, pattern]) => pattern.test(start))?.[0];
}

export async function verifyProofs(
  file: ProofFile,
  flags: VerifyFlags,
  verifierKeys: string[],
): Promise<ProofVerification> {
  if (!verifierKeys.length) {
    throw new CliError(
      "There is no key to check the file with. Give the signer's public key with --verifier-key, or set AUDIT_VERIFIER_KEYS.",
    );
  }
  const findings = new Findings();
  let found: Partial<ProofVerification> = {};
  try {
    const check = file.kind === 'consistency' ? consistency : entries;
    found = await check(file, flags, verifierKeys, findings);
  } catch (error) {
    if (!(error instanceof ProofError)) throw error;
    // A key that is not known says nothing about the file.
    if (error.code === 'unknown_signer') throw new CliError(`The file cannot be checked. ${error.message}`);
    findings.add(file.kind === 'consistency' ? 'checkpoint_mismatch' : 'entry_altered', {}, error.message);
  }
  const nothing = { checked: 0, waiting: 0, pruned: 0, erased: 0, keyedFrom: null, head: null, tree: null };
  return { ...findings.summary(), ...nothing, ...found, scope: file.kind };
}

async function entries(
  { kind, read }: ProofFile,
  flags: VerifyFlags,
  keys: string[],
  findings: Findings,
): Promise<Partial<ProofVerification>> {
  if (flags.checkpoint) {
    throw new CliError(
      'Receipts bring their own checkpoint, so leave out --checkpoint. "audit-chain prove --since" ties it to an older one.',
    );
  }
  const roots = flags.timestampCa?.map((path) => readSmallFile(path, `Certificate file "${path}"`));
  const options = { timestampRoots: roots && (await Promise.all(roots)) };
  if (kind === 'receipts') {
    const { checkpoint, ...tally } = await verifyReceiptFile(
      read(),
      new ReceiptVerifier(keys, options),
      findings,
    );
    return { ...tally, tree: checkpoint };
  }
  const outcome = await verifyReport(read(), keys, options);
  for (const { reason, message } of reportFindings(outcome)) findings.add(reason, {}, message);
  const { checkpoint, ...rest } = outcome;
  return { ...rest, tree: checkpoint };
}

async function consistency(
  { path }: ProofFile,
  flags: VerifyFlags,
  keys: string[],
): Promise<Partial<ProofVerification>> {
  const [older, ...more] = flags.checkpoint ?? [];
  if (older === undefined || more.length) {
    throw new CliError(
      'The file is a consistency proof. Give the older tree checkpoint that it starts from, once, with --checkpoint.',
    );
  }
  const source = `Checkpoint file "${older}"`;
  const note = await readSmallFile(older, source);
  try {
    openTreeCheckpoint(note, keys);
  } catch (error) {
    throw new CliError(`${source} cannot be used. ${messageOf(error)}`);
  }
  return { tree: verifyConsistency(note, await readSmallFile(path, 'The proof'), keys) };
}
