import { Readable } from 'node:stream';
import { stringify } from 'csv-stringify/sync';
import { entryLine, printableJson } from '../chain/export/entry-line.js';
import { receiptOf, type ProofRun, type Prover } from '../chain/tree/prover.js';
import {
  ACTOR_FIELDS,
  LINK_FIELDS,
  ORIGIN_FIELDS,
  RECORD_FIELDS,
  type AuditEntry,
} from '../entry/audit-entry.js';
import { oneOf, shape } from '../entry/checks.js';
import { toAuditEntry, type StoredEntry } from '../entry/entry-row.js';
import { AuditError } from '../entry/errors.js';
import type { Sessions } from '../recording/transactions/sessions.js';
import type { ChainTable } from '../storage/tables/chain-table.js';
import { cellWriter } from './csv-cell.js';
import { toCloudEvent } from './formats/cloud-events.js';
import { toEcs } from './formats/ecs.js';
import { forwarded, type ForwardedEntry } from './formats/forwarded-entry.js';

/** How `export()` writes entries. */
export interface ExportOptions {
  /**
   * `csv` is for spreadsheets, and is the default. `jsonl` is exact, and can be verified. `receipts` is
   * JSON Lines too, with a receipt for each entry; light entries have none, and are left out. `ecs` and
   * `cloudevents` are JSON Lines as the sinks write them.
   *
   * In CSV, a cell that could start a formula gets a leading `'`. So does such text after a line break or
   * another delimiter, where a spreadsheet that expects that delimiter would begin a cell; inside JSON, the
   * sign is written as an escape. A cell over 32,000 characters is cut and marked, since Excel would spill
   * it into other cells.
   */
  format?: 'csv' | 'jsonl' | 'receipts' | 'ecs' | 'cloudevents';
  /** For CSV. Excel expects `;` where the decimal sign is a comma. */
  delimiter?: ',' | ';' | '\t';
}

export const EXPORT_CHECK = shape({
  format: oneOf(['csv', 'jsonl', 'receipts', 'ecs', 'cloudevents']),
  delimiter: oneOf([',', ';', '\t']),
});

const COLUMNS: (keyof AuditEntry)[] = [
  'id',
  'createdAt',
  'kind',
  'event',
  'outcome',
  'severity',
  ...RECORD_FIELDS,
  'description',
  'oldValues',
  'newValues',
  ...ACTOR_FIELDS,
  ...ORIGIN_FIELDS,
  'transactionId',
  'batchId',
  'context',
  'meta',
  'hook',
  'erased',
  ...LINK_FIELDS,
];

async function* csv(pages: AsyncIterable<StoredEntry[]>, delimiter: string): AsyncGenerator<string> {
  const options = { delimiter, record_delimiter: '\r\n', quoted_match: /[,;\t\r\n]/ };
  const cell = cellWriter(delimiter);
  const cells = (entry: AuditEntry): string[] => COLUMNS.map((column) => cell(entry[column]));
  // Without the byte order mark, Excel reads UTF-8 in the machine's code page.
  let header = `\uFEFF${stringify([COLUMNS], options)}`;
  for await (const page of pages) {
    const rows = page.map((stored) => cells(toAuditEntry(stored)));
    // The header waits for the first page, so that a query that fails has sent nothing.
    yield header + stringify(rows, options);
    header = '';
  }
  if (header) yield header;
}

async function* jsonLines(pages: AsyncIterable<StoredEntry[]>): AsyncGenerator<string> {
  for await (const page of pages) yield page.map((entry) => `${entryLine(entry).trimEnd()}\n`).join('');
}

async function* receiptLines(pages: AsyncIterable<StoredEntry[]>, run: ProofRun): AsyncGenerator<string> {
  for await (const page of pages) {
    const proven = await run.prove(page.filter(({ link, row }) => link ?? row.chained));
    if (proven.length)
      yield proven.map((one) => `${printableJson(JSON.stringify(receiptOf(one)))}\n`).join('');
  }
}

export interface ExportParts {
  sessions: Sessions;
  chain: ChainTable;
  monitor: { prover: Prover };
}

async function* formattedLines(
  pages: AsyncIterable<StoredEntry[]>,
  { sessions, chain }: ExportParts,
  format: (entry: ForwardedEntry) => object,
): AsyncGenerator<string> {
  const head = await sessions.read((connection) => chain.head(connection));
  if (!head) throw new AuditError('The chain has lost its head, and its id with it. Export as jsonl or csv.');
  const line = (stored: StoredEntry): string =>
    `${printableJson(JSON.stringify(format(forwarded(toAuditEntry(stored), head.chainId))))}\n`;
  for await (const page of pages) yield page.map(line).join('');
}

export function exportStream(
  pages: AsyncIterable<StoredEntry[]>,
  options: ExportOptions,
  parts: ExportParts,
): Readable {
  const writers = {
    csv: () => csv(pages, options.delimiter ?? ','),
    jsonl: () => jsonLines(pages),
    receipts: () => receiptLines(pages, parts.monitor.prover.run()),
    ecs: () => formattedLines(pages, parts, toEcs),
    cloudevents: () => formattedLines(pages, parts, toCloudEvent),
  };
  return Readable.from(writers[options.format ?? 'csv'](), { objectMode: false });
}
