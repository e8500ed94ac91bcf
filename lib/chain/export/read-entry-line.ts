import { canonicalJson } from '../../entry/canonical-json.js';
import { isRecord } from '../../entry/checks.js';
import { PROOF_FIELDS, type EntryRow, type Link, type StoredEntry } from '../../entry/entry-row.js';
import { wellFormed } from '../../entry/text.js';
import { LINE_TEXTS, VALUE_FIELDS, entryLine } from './entry-line.js';

const isText = (value: unknown): value is string | null => value === null || typeof value === 'string';

/** The stored entry behind a parsed line; undefined if a field is absent or of the wrong type. */
export function readEntry(line: unknown): StoredEntry | undefined {
  if (!isRecord(line) || !isRecord(line.proof)) return undefined;
  const { id, chained, sequence, prevHash, hash, proof } = line;
  const jsonText = (value: unknown): unknown => (isRecord(value) ? canonicalJson(value) : value);

  const texts: Record<string, unknown> = { context: jsonText(line.context) };
  for (const field of LINE_TEXTS) texts[field] = line[field];
  for (const field of PROOF_FIELDS) texts[field] = proof[field] ?? null;
  for (const field of VALUE_FIELDS) texts[field] = field in proof ? proof[field] : jsonText(line[field]);
  const { version, linkKeyId = null } = proof;
  if (!Object.values(texts).every(isText) || !isText(linkKeyId)) return undefined;
  if (typeof id !== 'string' || typeof chained !== 'boolean' || typeof version !== 'number') return undefined;

  let link: Link | null = null;
  if (sequence !== null) {
    if (!Number.isSafeInteger(sequence) || typeof prevHash !== 'string' || typeof hash !== 'string') {
      return undefined;
    }
    link = { sequence: sequence as number, entryId: id, keyId: linkKeyId, prevHash, hash };
  }
  return { id, link, row: Object.assign(texts, { version, chained }) as unknown as EntryRow };
}

/**
 * Whether a line shows its readers just what the hashes cover. Key order, spacing and escapes may
 * differ from ours, as they do after `jq -c`.
 */
export function showsOnly(stored: StoredEntry, text: string, parsed: unknown): boolean {
  const expected = entryLine(stored);
  if (text === expected) return true;
  return canonicalJson(parsed) === canonicalJson(JSON.parse(expected)) && isUnambiguous(text);
}

const NUMBER = /-?[\d.]+(?:[eE][+-]?\d+)?/y;

/** False for valid JSON that parsers read differently: a repeated key, surplus digits, half a character. */
function isUnambiguous(json: string): boolean {
  const open: Set<string>[] = [];
  let lastString = '';
  for (let at = 0; at < json.length; at++) {
    const character = json[at]!;
    if (character === '{') open.push(new Set());
    else if (character === '}') open.pop();
    else if (character === ':') {
      if (open.at(-1)!.has(lastString)) return false;
      open.at(-1)!.add(lastString);
    } else if (character === '"') {
      const start = at;
      for (at++; json[at] !== '"'; at++) if (json[at] === '\\') at++;
      lastString = JSON.parse(json.slice(start, at + 1)) as string;
      if (wellFormed(lastString) !== lastString) return false;
    } else if (character === '-' || (character >= '0' && character <= '9')) {
      NUMBER.lastIndex = at;
      const [token] = NUMBER.exec(json)!;
      if (significantDigits(token) !== significantDigits(String(Number(token)))) return false;
      at += token.length - 1;
    }
  }
  return true;
}

function significantDigits(number: string): string {
  const digits = number.replace(/[eE].*|[-.]/g, '').replace(/^0+/, '');
  let end = digits.length;
  while (digits[end - 1] === '0') end--;
  return digits.slice(0, end);
}
