import { AuditChainService } from '../../monitoring/audit-chain.service.js';
import { withTrail } from '../database/open-trail.js';
import { requireVerifierKeys } from '../io/checkpoint-files.js';
import { CliError, interruption as signal } from '../io/exit.js';
import { fromEnvironment } from '../io/flags.js';
import { withProgress } from '../io/progress.js';
import type { Verification } from '../io/verdict.js';
import { notesOf, type VerifyFlags } from './verify-flags.js';

export async function verify(flags: VerifyFlags, verifierKeys: string[]): Promise<Verification> {
  const { notes, since } = await notesOf(flags, verifierKeys);
  const { type, id, seal } = flags;
  const store = type === undefined ? (flags.store ?? fromEnvironment('AUDIT_CHECKPOINT_DIR')) : undefined;
  if (store !== undefined) requireVerifierKeys(verifierKeys);
  const checkpoint = notes.length ? notes : undefined;

  return withTrail(flags, { keys: 'check', checkpoints: { verifierKeys, store } }, async (trail, name) => {
    const result = await withProgress('Verifying', !flags.json, (onProgress) =>
      new AuditChainService(trail).verifyChain({ type, id, checkpoint, since, seal, onProgress, signal }),
    );
    if (type === undefined) return { ...result, scope: 'chain' };
    if (result.valid && !result.checked && !result.waiting) {
      const what = `type "${type}"${id === undefined ? '' : ` and id "${id}"`}`;
      throw new CliError(
        `No chained entry has ${what} in ${name}, so nothing was checked. "audit-chain log" shows the names in use.`,
      );
    }
    return { ...result, scope: 'entries' };
  });
}
