import { TextDecoder } from 'node:util';
import { AuditInputError } from '../../entry/errors.js';

/** Well above the line of the largest entry that `limits.entryBytes` allows, and below V8's longest string. */
const LONGEST_LINE = 500_000_000;

/** What a file is expected to hold, if not an export. */
export interface Expected {
  what: string;
  longest: number;
}

export interface TextLine {
  /** Counted from 1, as an editor does. */
  number: number;
  text: string;
}

/**
 * The lines of JSON Lines text in UTF-8 or UTF-16, trimmed and without the blank ones, a chunk's
 * worth at a time. Lines may end in LF, CRLF or CR.
 */
export async function* textLines(
  bytes: AsyncIterable<Uint8Array>,
  other?: Expected,
): AsyncGenerator<TextLine[]> {
  let [rest, number, started, afterCr] = ['', 0, false, false];
  for await (const chunk of decoded(bytes)) {
    // Refusing here spares reading a large foreign file up to its first line break.
    if (!other && !started && chunk.trim() !== '') {
      started = true;
      checkStart(chunk.trimStart());
    }
    const pieces: string[] = chunk.slice(afterCr && chunk.startsWith('\n') ? 1 : 0).split(/\r*\n|\r/);
    afterCr = chunk.endsWith('\r');
    if (rest.length + pieces[0]!.length > (other?.longest ?? LONGEST_LINE)) {
      throw new AuditInputError(
        `Line ${number + 1} is longer than any entry, so this is not ${other?.what ?? 'an export'}.`,
      );
    }
    pieces[0] = rest + pieces[0]!;
    rest = pieces.pop()!;
    yield pieces.map((text) => ({ number: ++number, text: text.trim() })).filter(({ text }) => text !== '');
  }
  // Some Windows tools end a file with Ctrl-Z.
  const text = (rest.endsWith('\x1a') ? rest.slice(0, -1) : rest).trim();
  if (text !== '') yield [{ number: number + 1, text }];
}

function checkStart(text: string): void {
  if (text.startsWith('{')) return;
  const fix = text.startsWith('[')
    ? 'It holds a JSON array; "jq -c .[]" turns that back into lines.'
    : 'Give the JSON Lines export with nothing added; CSV cannot be verified.';
  throw new AuditInputError(`This is not an export of an audit trail: it does not begin with "{". ${fix}`);
}

async function* decoded(bytes: AsyncIterable<Uint8Array>): AsyncGenerator<string> {
  let decoder: TextDecoder | undefined;
  let start = Buffer.alloc(0);
  for await (const chunk of bytes) {
    if (decoder) yield decode(decoder, chunk);
    else if ((start = Buffer.concat([start, chunk])).length >= 4) {
      decoder = new TextDecoder(encodingOf(start), { fatal: true });
      yield decode(decoder, start);
    }
  }
  // The decoder is not flushed: a file that ends within a character has a broken last line anyway.
  if (!decoder) yield start.toString();
}

/** An export begins with an ASCII character, so UTF-16 shows even without a byte order mark. */
function encodingOf(start: Buffer): string {
  const hex = start.toString('hex', 0, 4);
  if (/^(1f8b|504b0304|28b52ffd)/.test(hex)) {
    throw new AuditInputError('The file is compressed. Unpack it first.');
  }
  if (/^(fffe0000|0000|..000000)/.test(hex)) {
    throw new AuditInputError(
      'The file is binary or in UTF-32. Use the original, or save it again as UTF-8.',
    );
  }
  if (/^(fffe|..00)/.test(hex)) return 'utf-16le';
  return /^(feff|00)/.test(hex) ? 'utf-16be' : 'utf-8';
}

function decode(decoder: TextDecoder, chunk: Uint8Array): string {
  try {
    return decoder.decode(chunk, { stream: true });
  } catch {
    throw new AuditInputError(
      `The file is not valid ${decoder.encoding.toUpperCase()}: it is binary, or was saved in a Windows code page ("ANSI"). Use the original file.`,
    );
  }
}
