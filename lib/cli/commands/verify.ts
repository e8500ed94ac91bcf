import { verifierKeysOf } from '../../chain/checkpoints/checkpoint-options.js';
import { enforce, httpUrl } from '../../entry/checks.js';
import { messageOf } from '../../entry/errors.js';
import { sendAlert } from '../../monitoring/alerts.js';
import { readSignerKey, readVerifierKeys } from '../io/checkpoint-files.js';
import { CliError, type ExitCode } from '../io/exit.js';
import { report, tell } from '../io/output.js';
import { proofVerdictLines } from '../io/proof-verdict.js';
import { readSecret } from '../io/secrets.js';
import { exitCodeFor, verdictLines } from '../io/verdict.js';
import type { VerifyFlags } from './verify-flags.js';

export async function run(flags: VerifyFlags): Promise<ExitCode> {
  if (flags.id !== undefined && flags.type === undefined) throw new CliError('--id needs --type too.');
  if (flags.timestampCa && flags.file === undefined) throw new CliError('--timestamp-ca needs --file too.');
  const webhook = await webhookOf(flags);
  const verifierKeys = await trustedKeys(flags);
  // A file is verified without loading TypeORM or Nest.
  const { verify } = await (flags.file === undefined
    ? import('./verify-database.js')
    : import('./verify-file.js'));
  const result = await verify(flags, verifierKeys);
  await report(flags.json, result, 'tree' in result ? proofVerdictLines(result) : verdictLines(result));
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

async function trustedKeys(flags: VerifyFlags): Promise<string[]> {
  const given = await readVerifierKeys(flags.verifierKey);
  return given.length ? given : verifierKeysOf({ signerKey: await readSignerKey(undefined) });
}
