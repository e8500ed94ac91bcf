import { randomBytes } from 'node:crypto';
import { rm, writeFile } from 'node:fs/promises';
import { generateCheckpointKeys } from '../../chain/checkpoints/note-keys.js';
import { KEYS_CHECK } from '../../monitoring/chain-options.js';
import { fileError } from '../../wiring/environment/small-file.js';
import { CliError, EXIT, type ExitCode } from '../io/exit.js';
import { ANYONE, OWNER_ONLY, refuseExisting } from '../io/files.js';
import type { CommonFlags } from '../io/flags.js';
import { report } from '../io/output.js';

export interface KeygenFlags extends CommonFlags {
  name?: string;
  hmac?: boolean;
  output?: string;
}

type NewFile = [path: string, text: string, mode: number];

export async function run(flags: KeygenFlags, name = flags.name): Promise<ExitCode> {
  await (flags.hmac ? hmacKey(flags, name) : signingKeys(flags, name));
  return EXIT.ok;
}

async function signingKeys({ output, json }: KeygenFlags, name = 'audit-chain'): Promise<void> {
  const { signerKey, verifierKey } = generateCheckpointKeys(name);
  if (output === undefined) {
    const lines = [`AUDIT_SIGNER_KEY=${signerKey}`, `AUDIT_VERIFIER_KEYS=${verifierKey}`];
    return report(json, { signerKey, verifierKey }, lines);
  }
  const [signerKeyFile, verifierKeyFile] = [output, `${output}.pub`];
  await create([
    [signerKeyFile, signerKey, OWNER_ONLY],
    [verifierKeyFile, verifierKey, ANYONE],
  ]);
  return report(json, { signerKeyFile, verifierKeyFile, verifierKey }, [
    `The signer key is in "${signerKeyFile}". Keep it secret, and away from the database.`,
    `The verifier key is in "${verifierKeyFile}". It is public: ${verifierKey}`,
  ]);
}

async function hmacKey({ output, json }: KeygenFlags, id = new Date().toJSON().slice(0, 10)): Promise<void> {
  const key = { id, secret: randomBytes(32).toString('base64url') };
  if (KEYS_CHECK([key], 'keys')) {
    throw new CliError('A key id must be 1 to 64 letters, digits, dots, dashes and underscores.');
  }
  const pair = `${id}:${key.secret}`;
  if (output === undefined) return report(json, key, [`AUDIT_CHAIN_KEYS=${pair}`]);
  await create([[output, pair, OWNER_ONLY]]);
  return report(json, { id, keysFile: output }, [
    `Key "${id}" is in "${output}". Keep it secret, and away from the database.`,
  ]);
}

/** All or none, and never over a file that is there: what a lost key made can no longer be checked. */
async function create(files: readonly NewFile[]): Promise<void> {
  for (const [path] of files) await refuseExisting(path, 'A key is never overwritten; choose another name.');
  for (const [index, [path, text, mode]] of files.entries()) {
    try {
      await writeFile(path, `${text}\n`, { flag: 'wx', mode, flush: true });
    } catch (error) {
      for (const [made] of files.slice(0, index)) await rm(made);
      throw fileError(error, `File "${path}"`, 'written');
    }
  }
}
