import { Readable } from 'node:stream';
import { AuditInputError } from '../../entry/errors.js';
import { isNote } from '../checkpoints/checkpoint.js';
import { textLines, type TextLine } from '../export/text-lines.js';
import { ProofError, malformed } from '../proofs/proof-error.js';
import { readText, type VerifierKeys } from '../proofs/proof-input.js';
import { LONGEST_RECEIPT, ReceiptVerifier, type VerifyReceiptOptions } from '../proofs/receipt.js';
import { openSigned, type TreeCheckpoint } from '../proofs/tree-checkpoint.js';
import type { Timestamp } from '../timestamps/token.js';
import { dataIn, dataLine } from './html.js';
import { EPILOGUE, PROLOGUE, ReportText } from './report-text.js';
import { SUMMARY_CHECK, type ReportVerdict, type Summary } from './summary.js';

/** What a report holds. */
export interface ReportOutcome {
  title: string;
  /** By the signer's clock, in ISO 8601. */
  madeAt: string;
  /** A genuine report may say that the chain failed. */
  verdict: ReportVerdict;
  /** The entries that have a receipt. */
  checked: number;
  /** Those of them with an erased part. */
  erased: number;
  /** Those of them with a timestamp. */
  stamped: number;
  /** The entries that have none, by cause. Only the report's signature vouches for them. */
  unproven: { light: number; unsealed: number; altered: number; uncovered: number };
  /** The largest tree that a receipt is for. */
  checkpoint: TreeCheckpoint | null;
  /** The latest timestamp. */
  timestamp: Timestamp | null;
}

export function outcomeOf(
  { title, madeAt, verdict }: Summary,
  { tally, unproven }: ReportText,
): ReportOutcome {
  return { title, madeAt, verdict, ...tally, unproven };
}

/**
 * Checks a report's signature, each of its receipts, and that it shows just what they hold. It takes
 * the text, the bytes of the file, or a stream of them.
 *
 * @throws {ProofError} With the cause.
 */
export async function verifyReport(
  report: string | Uint8Array | AsyncIterable<Uint8Array>,
  verifierKeys: VerifierKeys,
  options?: VerifyReceiptOptions,
): Promise<ReportOutcome> {
  const verifier = new ReceiptVerifier(verifierKeys, options);
  if (!isNote(report) && !(Symbol.asyncIterator in Object(report)))
    throw malformed('a report', 'it is not text');
  const lines = new Lines(isNote(report) ? Readable.from([Buffer.from(report)]) : report);
  try {
    return await check(lines, verifier);
  } catch (error) {
    if (error instanceof AuditInputError) throw new ProofError('malformed', error.message);
    if (!(error instanceof ProofError)) throw error;
    throw new ProofError(error.code, `Line ${lines.number}: ${error.message}`);
  } finally {
    await lines.close();
  }
}

async function check(lines: Lines, verifier: ReceiptVerifier): Promise<ReportOutcome> {
  const text = new ReportText(verifier);
  for (const line of PROLOGUE) {
    const found = await lines.peek();
    // An editor that saves as UTF-16 may say so in the file.
    if (found.replace(/charset="utf-(8|16)(le|be)?"/i, 'charset="utf-8"') !== line) {
      throw malformed(
        'a report',
        'it begins otherwise, as after "Save as" in a browser, or is of a later version',
      );
    }
    await lines.expect([found]);
  }
  const summary = dataIn(await lines.peek(), 'summary') as Summary;
  if (SUMMARY_CHECK(summary, 'summary')) throw malformed('a report', 'its summary is damaged');
  await lines.expect(text.opening(summary));
  for (;;) {
    const line = await lines.peek();
    const [receipt, unproven] = [dataIn(line, 'receipt'), dataIn(line, 'unproven')];
    if (receipt === undefined && unproven === undefined) break;
    await lines.expect(receipt === undefined ? text.withoutReceipt(unproven) : text.proven(receipt));
  }
  await lines.expect(text.closing());

  const note = readText(dataIn(await lines.peek(), 'signature'), "the report's signature");
  if (openSigned(note, verifier.verifiers).text !== text.statement()) {
    throw new ProofError(
      'altered',
      'The signature is for another report: entries or statements were added, removed or changed.',
    );
  }
  await lines.expect([dataLine('signature', note), EPILOGUE]);
  if (!(await lines.isAtEnd()))
    throw new ProofError('altered', 'Something was added after the end of the report.');
  return outcomeOf(summary, text);
}

/** A file's lines, one at a time. */
class Lines {
  number = 0;
  private readonly chunks: AsyncGenerator<TextLine[]>;
  private ahead: TextLine[] = [];

  constructor(bytes: AsyncIterable<Uint8Array>) {
    // Escapes make a receipt longer here than it is by itself.
    this.chunks = textLines(bytes, { what: 'a report', longest: 4 * LONGEST_RECEIPT });
  }

  async isAtEnd(): Promise<boolean> {
    while (!this.ahead.length) {
      const chunk = await this.chunks.next();
      if (chunk.done) return true;
      this.ahead = chunk.value.reverse();
    }
    this.number = this.ahead.at(-1)!.number;
    return false;
  }

  async peek(): Promise<string> {
    if (await this.isAtEnd()) throw malformed('a whole report', 'it is cut off here');
    return this.ahead.at(-1)!.text;
  }

  async expect(lines: readonly string[]): Promise<void> {
    for (const line of lines) {
      if ((await this.peek()) !== line) {
        throw new ProofError(
          'altered',
          'The report shows something else than its receipts and its summary hold: it was altered or cut off.',
        );
      }
      this.ahead.pop();
    }
  }

  async close(): Promise<void> {
    await this.chunks.return(undefined);
  }
}
