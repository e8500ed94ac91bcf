import { createReadStream, createWriteStream, mkdtempSync, rmSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { Checkpoints } from '../../chain/checkpoints/checkpoints.js';
import { verifyExport, type ExportSource } from '../../chain/export/verify-export.js';
import { Findings } from '../../chain/verification/findings.js';
import { AuditInputError } from '../../entry/errors.js';
import { CliError, interruption as signal } from '../io/exit.js';
import { fileError } from '../../wiring/environment/small-file.js';
import { withProgress } from '../io/progress.js';
import type { ProofVerification } from '../io/proof-verdict.js';
import { readChainKeys } from '../io/secrets.js';
import type { Verification } from '../io/verdict.js';
import { notesOf, type VerifyFlags } from './verify-flags.js';
import { kindOf, verifyProofs } from './verify-proofs.js';

export async function verify(
  flags: VerifyFlags,
  verifierKeys: string[],
): Promise<Verification | ProofVerification> {
  if (flags.url !== undefined || flags.dataSource !== undefined) {
    throw new CliError('--file is verified with no database. Leave out --url and --data-source.');
  }
  const source = flags.file === '-' ? 'Standard input' : `File "${flags.file}"`;
  try {
    const path = await rereadable(flags.file!);
    const { size } = await stat(path);
    const kind = await kindOf(path);
    return await withProgress<Verification | ProofVerification>('Verifying', !flags.json, (onProgress) => {
      let done = 0;
      async function* read(): AsyncGenerator<Buffer> {
        for await (const chunk of createReadStream(path) as AsyncIterable<Buffer>) {
          signal.throwIfAborted();
          onProgress(Math.min((done += chunk.length), size), size);
          yield chunk;
        }
      }
      return kind
        ? verifyProofs({ kind, path, read }, flags, verifierKeys)
        : ofExport(read, flags, verifierKeys);
    });
  } catch (error) {
    if (error instanceof AuditInputError)
      throw new CliError(`${source} cannot be verified. ${error.message}`);
    throw fileError(error, source, 'read');
  }
}

async function ofExport(
  read: ExportSource,
  flags: VerifyFlags,
  verifierKeys: string[],
): Promise<Verification> {
  const findings = new Findings();
  const { notes } = await notesOf(flags, verifierKeys);
  const checkpoints = notes.flatMap((note) => new Checkpoints({ verifierKeys }).open(note, findings) ?? []);
  const request = {
    keys: await readChainKeys(flags.keysFile),
    keyedFrom: flags.keyedFrom,
    checkpoints,
    signal,
  };
  const result = await verifyExport(read, request, findings);
  return { ...result, checkpoint: checkpoints.toSorted((a, b) => a.sequence - b.sequence).at(-1) ?? null };
}

/** The search for copies may read an export twice, which a pipe does not allow. */
async function rereadable(file: string): Promise<string> {
  if (file === '-' && process.stdin.isTTY) throw new CliError('"--file -" reads a pipe, and there is none.');
  if (file !== '-' && !(await stat(file)).isFIFO()) return file;
  const folder = mkdtempSync(join(tmpdir(), 'audit-chain-'));
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
  const copy = join(folder, 'export.jsonl');
  await pipeline(file === '-' ? process.stdin : createReadStream(file), createWriteStream(copy), { signal });
  return copy;
}
