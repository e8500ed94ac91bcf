import type { TreeCheckpoint } from '../../chain/proofs/tree-checkpoint.js';
import type { ReportOutcome } from '../../chain/report/verify-report.js';
import { Findings, type ChainError, type VerifyResult } from '../../chain/verification/findings.js';
import { EXIT } from './exit.js';
import { counted } from './safe-text.js';
import { exitCodeFor, findingLines } from './verdict.js';

/** What `verify` prints of a file that the public key alone can check. */
export interface ProofVerification extends VerifyResult, Partial<Omit<ReportOutcome, keyof VerifyResult>> {
  scope: 'receipts' | 'report' | 'consistency';
  tree: TreeCheckpoint | null;
}

/** What a genuine report holds against the trail itself. */
export function reportFindings({ verdict, unproven }: ReportOutcome): ChainError[] {
  const findings = new Findings();
  if (verdict === 'failed')
    findings.add('chain_broken', {}, 'The report says that the chain failed verification.');
  if (verdict === 'unchecked')
    findings.add(
      'key_missing',
      {},
      'The report says that the chain could not be verified: its maker lacked an HMAC key.',
    );
  if (unproven.altered)
    findings.add('entry_altered', {}, `The report lists ${counted(unproven.altered)} as altered.`);
  return findings.summary().errors;
}

const SOUND = {
  receipts: ({ checked }: ProofVerification) => `These receipts are valid: ${counted(checked)} proved.`,
  report: ({ checked }: ProofVerification) =>
    `The report is genuine, and shows what its receipts prove: ${counted(checked)}.`,
  consistency: () => 'The proof is valid: the trail has only grown since the older checkpoint.',
};

export function proofVerdictLines(result: ProofVerification): string[] {
  const { errors, moreErrors, scope, tree, timestamp, erased, stamped = 0, madeAt } = result;
  const findings = counted(errors.length + moreErrors, 'finding', 'findings');
  const code = exitCodeFor(errors, moreErrors);
  const unproven = Object.values(result.unproven ?? {}).reduce((sum, count) => sum + count, 0);
  const authority = timestamp?.trusted
    ? timestamp.authority
    : 'an authority that was not checked; give --timestamp-ca';
  const facts = {
    Made: madeAt && `${madeAt}, by the signer's clock`,
    Erased: erased && `${counted(erased)}, in part`,
    Unproven:
      unproven && `${counted(unproven)} with no receipt; only the report's signature vouches for them`,
    Trail: tree?.origin,
    Tree: tree && `${counted(tree.size)}, root ${tree.rootHash}`,
    'Signed by': tree?.signedBy.join(', '),
    Timestamp:
      timestamp && `${counted(stamped)} existed by ${timestamp.time.toISOString()}, says ${authority}`,
  };
  const failed = madeAt
    ? `The report is genuine, but the trail was not found sound: ${findings}.`
    : `Verification FAILED: ${findings}.`;
  return [
    code === EXIT.ok ? SOUND[scope](result) : failed,
    ...findingLines(errors, moreErrors),
    ...Object.entries(facts).flatMap(([label, value]) =>
      value ? [`${`${label}:`.padEnd(12)}${value}`] : [],
    ),
    ...(code === EXIT.ok && scope !== 'consistency'
      ? ['A receipt does not prove that no entry is missing, nor its batchId and context.']
      : []),
  ];
}
