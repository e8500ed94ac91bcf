// The C2SP tlog-proof format: https://c2sp.org/tlog-proof
import { tidyText } from '../../entry/decode-text.js';
import { decodeBase64 } from '../checkpoints/note-keys.js';
import { malformed } from './proof-error.js';
import { readCount, readHash, readText } from './proof-input.js';

export interface TlogProof {
  index: number;
  hashes: Buffer[];
  /** The checkpoint, whose signature is yet to be checked. */
  note: string;
}

const TITLE = 'c2sp.org/tlog-proof@v1';
const WHAT = 'a tlog-proof';

export function writeTlogProof({ index, hashes, note }: TlogProof): string {
  return [TITLE, `index ${index}`, ...hashes.map((hash) => hash.toString('base64')), '', note].join('\n');
}

export function readTlogProof(given: unknown): TlogProof {
  const text = tidyText(readText(given, WHAT));
  if (!text.startsWith(`${TITLE}\n`)) throw malformed(WHAT, `its first line is not "${TITLE}"`);
  const end = text.indexOf('\n\n');
  if (end === -1) throw malformed(WHAT, 'it is cut off before its checkpoint');
  const lines = text.slice(0, end).split('\n').slice(1);
  // Nothing vouches for extra data, so it is read past.
  if (lines[0]?.startsWith('extra ') && decodeBase64(lines[0].slice('extra '.length))) lines.shift();
  const index = readCount(/^index (.*)$/.exec(lines.shift() ?? '')?.[1]);
  if (index === undefined) throw malformed(WHAT, 'it has no valid "index" line');
  const hashes = lines.map((line, at) => {
    const hash = readHash(line);
    if (!hash) throw malformed(WHAT, `its hash ${at + 1} is not 32 bytes in base64`);
    return hash;
  });
  return { index, hashes, note: text.slice(end + 2) };
}
