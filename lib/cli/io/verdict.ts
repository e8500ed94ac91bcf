import type { ExportResult } from '../../chain/export/verify-export.js';
import type { ChainError, VerifyResult } from '../../chain/verification/findings.js';
import { EXIT, type ExitCode } from './exit.js';
import { counted } from './safe-text.js';

/** What `verify` prints, of a database or of a file. */
export type Verification = VerifyResult & Pick<ExportResult, 'scope'> & { light?: number };

const FINDINGS_SHOWN = 50;

/** Missing keys alone are no evidence of anything. */
export function exitCodeFor(errors: readonly ChainError[], moreErrors = 0): ExitCode {
  if (moreErrors || errors.some(({ reason }) => reason !== 'key_missing')) return EXIT.findings;
  return errors.length ? EXIT.failed : EXIT.ok;
}

export function findingLines(errors: readonly ChainError[], moreErrors = 0): string[] {
  // What a checkpoint says matters most, and is often last.
  const shown = errors.filter(
    ({ reason }, index) => index < FINDINGS_SHOWN || reason.startsWith('checkpoint_'),
  );
  const more = errors.length + moreErrors - shown.length;
  const lines = shown.map(({ reason, sequence, message }) => {
    const text = message.replace('Add it to chain.keys.', 'Add it to AUDIT_CHAIN_KEYS or --keys-file.');
    return `  ${reason}${sequence === null ? '' : ` at sequence ${sequence}`}: ${text}`;
  });
  return more
    ? [...lines, `  and ${counted(more, 'more finding', 'more findings')}; --json lists up to 1,000`]
    : lines;
}

export function verdictLines(result: Verification): string[] {
  const { errors, moreErrors, checked, scope, head, checkpoint, keyedFrom } = result;
  const findings = counted(errors.length + moreErrors, 'finding', 'findings');
  const headline = {
    [EXIT.ok]: `${scope === 'chain' ? 'The chain is' : 'These entries are'} valid: ${counted(checked)} checked.`,
    [EXIT.findings]: `Verification FAILED: ${findings}, ${counted(checked)} checked.`,
    [EXIT.failed]: 'Could not check: a key is missing.',
  }[exitCodeFor(errors, moreErrors)];
  const count = (label: string, value = 0, note = ''): string[] =>
    value ? [`${label.padEnd(12)}${counted(value)}${note}`] : [];

  const lines = [
    headline,
    ...findingLines(errors, moreErrors),
    ...count('Pruned:', result.pruned, ', on the record'),
    ...count('Erased:', result.erased, ', in part'),
    ...count('Waiting:', result.waiting, ', not sealed yet; no link vouches for them'),
    ...count('Light:', result.light, ', never sealed; no link vouches for them'),
  ];
  if (scope === 'entries') {
    return [...lines, "Only each entry's own hashes were checked. One that is missing would not show."];
  }
  if (head) lines.push(`Chain:      ${head.chainId}`, `Head:       ${head.sequence} ${head.hash}`);
  if (!result.valid) return lines;
  if (keyedFrom !== null) lines.push(`Keys:       from sequence ${keyedFrom}`);
  const signed = checkpoint && `sequence ${checkpoint.sequence}, signed ${checkpoint.time.toISOString()}`;
  return [...lines, `Checkpoint: ${signed ?? 'none, so a tail that was cut off would not show'}`];
}
