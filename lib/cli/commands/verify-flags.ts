import { readCheckpoint } from '../io/checkpoint-files.js';
import type { CommonFlags } from '../io/flags.js';

export interface VerifyFlags extends CommonFlags {
  type?: string;
  id?: string;
  file?: string;
  checkpoint?: string[];
  since?: string;
  store?: string;
  verifierKey?: string[];
  timestampCa?: string[];
  seal: boolean;
  notify?: string | boolean;
}

/** The checkpoints of the chain that the flags name. */
export async function notesOf(
  flags: VerifyFlags,
  verifierKeys: readonly string[],
): Promise<{ notes: string[]; since: string | undefined }> {
  const notes: string[] = [];
  for (const path of flags.checkpoint ?? []) notes.push(await readCheckpoint(path, verifierKeys));
  const since = flags.since === undefined ? undefined : await readCheckpoint(flags.since, verifierKeys);
  return { notes, since };
}
