import { verifierKeysOf } from '../../chain/checkpoints/checkpoint-options.js';
import { enforce, httpUrl } from '../../entry/checks.js';
import { messageOf } from '../../entry/errors.js';
import { sendAlert } from '../../monitoring/alerts.js';
import { readCheckpoint, readSignerKey, readVerifierKeys } from '../io/checkpoint-files.js';
import { CliError, type ExitCode } from '../io/exit.js';
import { report, tell } from '../io/output.js';
import { readSecret } from '../io/secrets.js';
import { exitCodeFor, verdictLines } from '../io/verdict.js';
import type { Evidence, VerifyFlags } from './verify-flags.js';

export async function run(flags: VerifyFlags): Promise<ExitCode> {
  if (flags.id !== undefined && flags.type === undefined) throw new CliError('--id needs --type too.');
  const webhook = await webhookOf(flags);
  const evidence = await evidenceOf(flags);
  // A file is verified without loading TypeORM or Nest.
  const { verify } = await (flags.file === undefined
    ? import('./verify-database.js')
    : import('./verify-file.js'));
  const result = await verify(flags, evidence);
  await report(flags.json, result, verdictLines(result));
  if (webhook) {
    // The findings matter more than the lost alert, so they keep their exit code.
    await sendAlert({ webhook }, result).catch((error: unknown) =>
      tell(`The alert was not sent. ${messageOf(error)}`),
    );
  }
  return exitCodeFor(result.errors, result.moreErrors);
}

/** Checked first, so that a wrong setting shows on the day it is made and not on the day of an incident. */
async function webhookOf({ notify }: VerifyFlags): Promise<string | undefined> {
  if (!notify) return undefined;
  const url = notify === true ? (await readSecret('AUDIT_ALERT_WEBHOOK', '--notify'))?.text.trim() : notify;
  if (url === undefined)
    throw new CliError('--notify needs a webhook. Give its URL, or set AUDIT_ALERT_WEBHOOK.');
  enforce(httpUrl, url, 'The webhook', CliError);
  return url;
}

async function evidenceOf(flags: VerifyFlags): Promise<Evidence> {
  let verifierKeys = await readVerifierKeys(flags.verifierKey);
  if (!verifierKeys.length) verifierKeys = verifierKeysOf({ signerKey: await readSignerKey(undefined) });
  const notes: string[] = [];
  for (const path of flags.checkpoint ?? []) notes.push(await readCheckpoint(path, verifierKeys));
  const since = flags.since === undefined ? undefined : await readCheckpoint(flags.since, verifierKeys);
  return { verifierKeys, notes, since };
}
