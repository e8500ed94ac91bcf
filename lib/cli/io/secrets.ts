import { enforce, isRecord } from '../../entry/checks.js';
import type { ChainKey } from '../../entry/keyring.js';
import { KEYS_CHECK } from '../../monitoring/chain-options.js';
import { CliError } from './exit.js';
import { readSmallFile } from './files.js';

export interface Secret {
  text: string;
  /** How an error names where it came from. */
  source: string;
  fromFile: boolean;
}

/**
 * A secret from the file that a flag names, from the variable, or from the file that `<variable>_FILE`
 * names. No flag takes a secret itself, because other users of the machine can read command lines.
 */
export async function readSecret(variable: string, flag: string, file?: string): Promise<Secret | undefined> {
  const text = process.env[variable];
  if (file === undefined && text?.trim()) return { text, source: variable, fromFile: false };
  const path = file ?? (process.env[`${variable}_FILE`] || undefined);
  if (path === undefined) return undefined;
  // The path is not quoted: people put the secret itself in its place.
  const source = `The file named by ${file === undefined ? `${variable}_FILE` : flag}`;
  return { text: await readSmallFile(path, source), source, fromFile: true };
}

/** The lines of a key file without its comments and blank lines, each with its number. */
export function keyLines(text: string): [line: string, number: number][] {
  return text
    .split(/\r*\n|\r/)
    .map((line, index): [string, number] => [line.trim(), index + 1])
    .filter(([line]) => line !== '' && !line.startsWith('#'));
}

/** The HMAC keys: `id:secret` pairs, or the JSON of the `chain.keys` option. */
export async function readChainKeys(file: string | undefined): Promise<ChainKey[]> {
  const secret = await readSecret('AUDIT_CHAIN_KEYS', '--keys-file', file);
  if (!secret) return [];
  const keys = /^\s*[[{]/.test(secret.text) ? keysFromJson(secret) : keysFromPairs(secret);
  if (!keys.length) throw new CliError(`${secret.source} holds no key.`);
  enforce(KEYS_CHECK, keys, `${secret.source}: keys`, CliError);
  return keys as ChainKey[];
}

function keysFromPairs({ text, source, fromFile }: Secret): ChainKey[] {
  return keyLines(fromFile ? text : text.replaceAll(',', '\n')).map(([pair, number]) => {
    const [, id, secret] = /^([\w.-]+)\s*:\s*(.+)$/.exec(pair) ?? [];
    const place = `${source}: ${fromFile ? 'line' : 'key'} ${number}`;
    if (!id || !secret) {
      const comma = fromFile ? '' : ' If a secret has a comma, write JSON: [{"id":"...","secret":"..."}].';
      throw new CliError(`${place} is not of the form id:secret.${comma}`);
    }
    // Guessing wrongly here would look like tampering with every entry.
    if (/^["'\u201c\u2018].*["'\u201d\u2019]$/.test(secret)) {
      throw new CliError(
        `${place} has its secret in quotes. Remove them, or write JSON if they belong to it.`,
      );
    }
    return { id, secret };
  });
}

function keysFromJson({ text, source }: Secret): unknown[] {
  let parsed: unknown;
  try {
    parsed = JSON.parse(text.trim());
  } catch {
    // The parser's own message quotes the text.
    throw new CliError(`${source} is not valid JSON. Write [{"id":"...","secret":"..."}].`);
  }
  return [parsed].flat().map((key: unknown) => {
    if (!isRecord(key) || key.encoding === undefined) return key;
    const { encoding, secret, ...rest } = key;
    const isEncoded =
      typeof secret === 'string' &&
      ((encoding === 'hex' && /^([0-9a-f]{2})+$/i.test(secret)) ||
        (encoding === 'base64' && /^[\w+/-]+={0,2}$/.test(secret)));
    if (!isEncoded) {
      throw new CliError(`${source}: "encoding" must be "hex" or "base64", and the secret written in it.`);
    }
    return { ...rest, secret: Buffer.from(secret, encoding) };
  });
}
