import { createHash } from 'node:crypto';
import { isRecord } from '../../entry/checks.js';
import { readEntry } from '../export/read-entry-line.js';
import { malformed } from '../proofs/proof-error.js';
import { ReceiptTally } from '../proofs/receipt-tally.js';
import { provenPart, type ReceiptVerifier } from '../proofs/receipt.js';
import { entryLines } from './entry-lines.js';
import { dataLine, entries, escaped, grouped, timeText } from './html.js';
import { STYLE } from './style.js';
import { sectionLines, type Summary } from './summary.js';

export const REPORT_FORMAT = 'nestjs-audit-chain report v1';

/** How every report begins. Its summary follows. */
export const PROLOGUE = [
  '<!doctype html>',
  '<html lang="en"><head><meta charset="utf-8">',
  `<meta name="generator" content="${REPORT_FORMAT}">`,
];
export const EPILOGUE = '</body></html>';

const NO_RECEIPT = {
  light: 'No receipt: recorded in light mode, which is never sealed.',
  unsealed: 'No receipt: this entry is not sealed.',
  altered: 'No receipt: this entry was ALTERED after it was recorded.',
  uncovered:
    'No receipt: the chain fails verification at or before this entry, or since its last checkpoint.',
};
type Lack = keyof typeof NO_RECEIPT;

/**
 * The lines of one report, from its data. The writer and the verifier both use it: a file is genuine
 * if it has exactly the lines that its data give. So whatever is released here can never change.
 */
export class ReportText {
  readonly tally = new ReceiptTally();
  /** The listed entries that have no receipt, by cause. */
  readonly unproven: Record<Lack, number> = { light: 0, unsealed: 0, altered: 0, uncovered: 0 };
  private readonly hash = createHash('sha256').update(`${PROLOGUE.join('\n')}\n`);

  constructor(private readonly verifier: ReceiptVerifier) {}

  opening(summary: Summary): string[] {
    const title = escaped(summary.title);
    return this.hashed([
      dataLine('summary', summary),
      `<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">`,
      '<meta name="viewport" content="width=device-width, initial-scale=1">',
      `<title>${title.replace(/<\/?mark>/g, '')}</title>`,
      '<style>',
      ...STYLE,
      '</style></head><body><main>',
      `<h1>${title}</h1>`,
      `<p class="verdict ${summary.verdict}">${escaped(summary.headline)}</p>`,
      ...summary.sections.flatMap(sectionLines),
      '<h2>Entries</h2>',
    ]);
  }

  /** @throws {ProofError} Unless the receipt holds. */
  proven(receipt: unknown): string[] {
    const verified = this.verifier.verify(receipt);
    this.tally.add(verified);
    const { entry, timestamp } = verified;
    const stamped = timestamp ? ` Its timestamp is of ${timeText(timestamp.time.toISOString())}.` : '';
    const proof = `<p class="proof">The receipt for link ${grouped(entry.sequence!)} is in this file.${stamped}</p>`;
    return this.hashed([dataLine('receipt', receipt), ...entryLines(entry, proof)]);
  }

  /** `data` has an export's `entry`, and in `lacks` why it has no receipt. */
  withoutReceipt(data: unknown): string[] {
    const stored = isRecord(data) && readEntry(data.entry);
    const lacks = Object.keys(NO_RECEIPT).find((name): name is Lack => isRecord(data) && name === data.lacks);
    if (!stored || !lacks) throw malformed('a report', 'one of its entries is not whole');
    this.unproven[lacks]++;
    const proof = `<p class="proof ${lacks}">${NO_RECEIPT[lacks]}</p>`;
    return this.hashed([dataLine('unproven', data), ...entryLines(provenPart(stored), proof)]);
  }

  closing(): string[] {
    const { checked, checkpoint } = this.tally;
    const without = Object.values(this.unproven).reduce((sum, count) => sum + count);
    const tree = checkpoint && [
      ['Trail', checkpoint.origin],
      ['Signed tree', `${entries(checkpoint.size)}, with the root ${checkpoint.rootHash}`],
    ];
    return this.hashed([
      ...(checked + without ? [] : ['<p>No entry matches.</p>']),
      ...sectionLines({
        title: 'How to check this report',
        text: "A receipt proves that its entry is in the signed trail, unchanged. That no entry is left out, and all before the entries, is the signer's own statement. A printed copy proves nothing: check the file, with a verifier key that you have from the signer by another way.",
        rows: [
          [
            'Listed',
            `${entries(checked + without)}: ${grouped(checked)} with a receipt, ${grouped(without)} without`,
          ],
          ...(tree ?? []),
          ['Command', 'audit-chain verify --file <this file> --verifier-key <key>'],
        ],
      }),
      '</main>',
    ]);
  }

  /** The text of the note that signs all lines so far. Call it once, after `closing()`. */
  statement(): string {
    return `${REPORT_FORMAT}\nsha256 ${this.hash.digest('hex')}\n`;
  }

  private hashed(lines: string[]): string[] {
    this.hash.update(`${lines.join('\n')}\n`);
    return lines;
  }
}
