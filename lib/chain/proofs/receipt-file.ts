import { textLines, type TextLine } from '../export/text-lines.js';
import type { Findings } from '../verification/findings.js';
import { ProofError, malformed } from './proof-error.js';
import { ReceiptTally } from './receipt-tally.js';
import { LONGEST_RECEIPT, type ReceiptVerifier } from './receipt.js';

/** Checks a file of receipts as it streams by. A key that is not known throws: that is no sign of tampering. */
export async function verifyReceiptFile(
  bytes: AsyncIterable<Uint8Array>,
  verifier: ReceiptVerifier,
  findings: Findings,
): Promise<ReceiptTally> {
  const tally = new ReceiptTally();
  for await (const { number, text } of jsonObjects(bytes)) {
    try {
      tally.add(verifier.verify(text));
    } catch (error) {
      if (!(error instanceof ProofError) || error.code === 'unknown_signer') throw error;
      findings.add('entry_altered', {}, `Line ${number}: ${error.message}`);
    }
  }
  return tally;
}

/** The objects of JSON Lines, or of what `jq` makes of that: indented objects, or one array of them. */
async function* jsonObjects(bytes: AsyncIterable<Uint8Array>): AsyncGenerator<TextLine> {
  let splitter: Splitter | null | undefined;
  for await (const lines of textLines(bytes, { what: 'a receipt', longest: LONGEST_RECEIPT })) {
    for (const line of lines) {
      // Where each line stands alone, a damaged one does not take the next with it.
      if (splitter === undefined) splitter = /^(\[|\{$)/.test(line.text) ? new Splitter() : null;
      yield* splitter ? splitter.split(line) : [line];
    }
  }
  if (splitter?.open) yield splitter.open;
}

class Splitter {
  /** The object that has begun and not ended. */
  open: TextLine | undefined;
  private depth = 0;

  *split({ number, text }: TextLine): Generator<TextLine> {
    let from = 0;
    for (let at = 0; at < text.length; at++) {
      const character = text[at]!;
      if (!this.open) {
        if (/[\s,[\]]/.test(character)) continue;
        [this.open, from] = [{ number, text: '' }, at];
      }
      if (character === '"') {
        for (at++; at < text.length && text[at] !== '"'; at++) if (text[at] === '\\') at++;
      } else if (character === '{') this.depth++;
      else if (character === '}' && --this.depth <= 0) {
        yield { ...this.open, text: this.open.text + text.slice(from, at + 1) };
        [this.open, this.depth] = [undefined, 0];
      }
    }
    if (this.open && (this.open.text += `${text.slice(from)}\n`).length > LONGEST_RECEIPT) {
      throw malformed('a receipt', `what begins at line ${this.open.number} is too large`);
    }
  }
}
