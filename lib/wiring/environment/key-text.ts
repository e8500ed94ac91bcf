import { parseSignerKey, parseVerifierKey } from '../../chain/checkpoints/note-keys.js';
import { enforce, isRecord } from '../../entry/checks.js';
import { AuditSetupError, messageOf } from '../../entry/errors.js';
import type { ChainKey } from '../../entry/keyring.js';
import { KEYS_CHECK } from '../../monitoring/chain-options.js';

export interface Secret {
  text: string;
  /** How an error names where it came from. */
  source: string;
  fromFile: boolean;
}

/** The HMAC keys: `id:secret` pairs, or the JSON of the `chain.keys` option. */
export function chainKeysIn(secret: Secret): ChainKey[] {
  const keys = /^\s*[[{]/.test(secret.text) ? keysFromJson(secret) : keysFromPairs(secret);
  if (!keys.length) throw new AuditSetupError(`${secret.source} holds no key.`);
  enforce(KEYS_CHECK, keys, `${secret.source}: keys`, AuditSetupError);
  return keys as ChainKey[];
}

export function signerKeyIn({ text, source }: Secret): string {
  const lines = keyLines(text).map(([line]) => line);
  return checked(lines.join('\n'), source, parseSignerKey);
}

export function verifierKeysIn({ text, source }: Pick<Secret, 'text' | 'source'>): string[] {
  // A key's name may hold a comma, so only one that follows the end of a key separates.
  const lines = keyLines(text).flatMap(([line]) => keyLines(line.replace(/(\+[\w+/]{44})[, ]+/g, '$1\n')));
  return lines.map(([line]) => checked(line, source, parseVerifierKey));
}

function checked(key: string, source: string, parse: (key: string) => unknown): string {
  try {
    parse(key);
    return key;
  } catch (error) {
    const cause = messageOf(error).replace(
      / Give the \w+Key exactly.*/,
      ' Give it as "audit-chain keygen" made it.',
    );
    throw new AuditSetupError(`${source}: ${cause}`);
  }
}

/** The lines of a key file without its comments and blank lines, each with its number. */
function keyLines(text: string): [line: string, number: number][] {
  return text
    .split(/\r*\n|\r/)
    .map((line, index): [string, number] => [line.trim(), index + 1])
    .filter(([line]) => line !== '' && !line.startsWith('#'));
}

function keysFromPairs({ text, source, fromFile }: Secret): ChainKey[] {
  return keyLines(fromFile ? text : text.replaceAll(',', '\n')).map(([pair, number]) => {
    const [, id, secret] = /^([\w.-]+)\s*:\s*(.+)$/.exec(pair) ?? [];
    const place = `${source}: ${fromFile ? 'line' : 'key'} ${number}`;
    if (!id || !secret) {
      const comma = fromFile ? '' : ' If a secret has a comma, write JSON: [{"id":"...","secret":"..."}].';
      throw new AuditSetupError(`${place} is not of the form id:secret.${comma}`);
    }
    // Guessing wrongly here would look like tampering with every entry.
    if (/^["'\u201c\u2018].*["'\u201d\u2019]$/.test(secret)) {
      throw new AuditSetupError(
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
    throw new AuditSetupError(`${source} is not valid JSON. Write [{"id":"...","secret":"..."}].`);
  }
  return [parsed].flat().map((key: unknown) => {
    if (!isRecord(key) || key.encoding === undefined) return key;
    const { encoding, secret, ...rest } = key;
    const isEncoded =
      typeof secret === 'string' &&
      ((encoding === 'hex' && /^([0-9a-f]{2})+$/i.test(secret)) ||
        (encoding === 'base64' && /^[\w+/-]+={0,2}$/.test(secret)));
    if (!isEncoded) {
      throw new AuditSetupError(
        `${source}: "encoding" must be "hex" or "base64", and the secret written in it.`,
      );
    }
    return { ...rest, secret: Buffer.from(secret, encoding) };
  });
}
