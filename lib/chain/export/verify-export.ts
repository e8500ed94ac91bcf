import { isRecord } from '../../entry/checks.js';
import type { StoredEntry } from '../../entry/entry-row.js';
import { AuditInputError } from '../../entry/errors.js';
import { Keyring, type ChainKey } from '../../entry/keyring.js';
import { Findings, type ChainPosition, type VerifyResult } from '../verification/findings.js';
import { readClosing, readHeader } from './export-frame.js';
import {
  SelectionCheck,
  UnsealedCheck,
  WholeChainCheck,
  type CheckPlan,
  type LineCheck,
} from './line-checks.js';
import { readEntry, showsOnly } from './read-entry-line.js';
import { textLines, type TextLine } from './text-lines.js';

/** Gives the bytes of an export from its start. It is called again if entries must be compared with much older ones. */
export type ExportSource = () => AsyncIterable<Uint8Array>;

export interface ExportRequest {
  keys?: readonly ChainKey[] | undefined;
  keyedFrom?: number | undefined;
  /** Places that the chain must contain. Their signatures have been checked. */
  checkpoints?: readonly ChainPosition[] | undefined;
  signal?: AbortSignal | undefined;
}

export interface ExportResult extends VerifyResult {
  /** `entries` for a file with no header: only own hashes were checked, so a missing entry would not show. */
  scope: 'chain' | 'entries';
  /** Entries in light mode. As with those that wait, their digests were checked and no link vouches for them. */
  light: number;
}

/** How many possible copies are kept in memory before the file is searched for their originals. */
const MOST_UNSURE = 250_000;

/**
 * Verifies a JSON Lines export as it streams by, with no database.
 *
 * @throws {AuditInputError} If the file is empty, foreign, or in an encoding that has changed its text.
 */
export async function verifyExport(
  source: ExportSource,
  request: ExportRequest = {},
  findings = new Findings(),
): Promise<ExportResult> {
  const plan = { keyring: new Keyring(request.keys), keyedFrom: request.keyedFrom, findings };
  let check: LineCheck | undefined;
  let closing: { line: number; entries: number } | undefined;
  const unsealed = new UnsealedCheck(plan);
  let [entries, lastLine] = [0, 0];

  for await (const lines of textLines(source())) {
    request.signal?.throwIfAborted();
    for (const line of lines) {
      const value = parse(line.text);
      lastLine = line.number;
      if (!check) {
        check = checkFor(value, line, plan, request.checkpoints ?? []);
        if (check instanceof WholeChainCheck) continue;
      }
      const announced = closing ? undefined : readClosing(value);
      if (announced !== undefined) {
        closing = { line: line.number, entries: announced };
        continue;
      }
      entries++;
      const stored = entryOf(value, line, findings);
      if (!stored) continue;
      if (stored.link) check.step(stored.link, stored.row);
      unsealed.see(stored);
    }
    if (check instanceof WholeChainCheck && check.unsure.size >= MOST_UNSURE) {
      await findCopies(source, check, request.signal);
    }
  }

  if (!check) throw new AuditInputError('The file is empty, so there is nothing to verify. Export again.');
  const scope = check instanceof WholeChainCheck ? 'chain' : 'entries';
  if (check instanceof WholeChainCheck) await findCopies(source, check, request.signal);
  const fault = frameFault(scope, closing, entries, lastLine);
  if (fault) findings.add('entry_missing', {}, fault);
  const counts = { ...check.finish(), ...unsealed.finish() };
  return { ...findings.summary(), ...counts, scope };
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** The first line says what kind of file this is. */
function checkFor(
  value: unknown,
  { text }: TextLine,
  plan: CheckPlan,
  checkpoints: readonly ChainPosition[],
): LineCheck {
  const head = readHeader(value);
  if (head) return new WholeChainCheck(plan, head, checkpoints);
  if (text === '{') {
    throw new AuditInputError(
      'The file is indented JSON, and an export has one object a line. "jq -c ." turns it back.',
    );
  }
  if (!isRecord(value) || !('proof' in value)) {
    throw new AuditInputError(
      'This is not an export of an audit trail: its first line is neither a header nor an entry with a "proof". Make one with "audit-chain export".',
    );
  }
  if (checkpoints.length) {
    throw new AuditInputError(
      'The file has no header, so it is a selection of entries, which cannot be held against a checkpoint. Export the whole trail, with no filter.',
    );
  }
  return new SelectionCheck(plan);
}

function entryOf(value: unknown, { number, text }: TextLine, findings: Findings): StoredEntry | undefined {
  const stored = readEntry(value);
  if (!stored) {
    const what = value === undefined ? 'is not JSON: it was altered or cut off' : 'is not a whole entry';
    findings.add('entry_altered', {}, `Line ${number} ${what}.`);
  } else if (!showsOnly(stored, text, value)) {
    const message = `Line ${number} shows something that the hashes of entry ${stored.id} do not cover: it was altered.`;
    findings.add('entry_altered', stored.link ?? { entryId: stored.id }, message);
  }
  return stored;
}

function frameFault(
  scope: ExportResult['scope'],
  closing: { line: number; entries: number } | undefined,
  entries: number,
  lastLine: number,
): string | undefined {
  if (scope === 'entries')
    return closing && 'The file has a closing line and no header: its start was cut off.';
  if (!closing) return `The file ends at line ${lastLine} with no closing line: it was cut short.`;
  if (closing.line !== lastLine) return `The file goes on after its closing line, line ${closing.line}.`;
  if (closing.entries === entries) return undefined;
  return `The closing line says that there are ${closing.entries} entries, but the file has ${entries}.`;
}

async function findCopies(
  source: ExportSource,
  { unsure, walk }: WholeChainCheck,
  signal: AbortSignal | undefined,
): Promise<void> {
  if (!unsure.size) return;
  for await (const lines of textLines(source())) {
    signal?.throwIfAborted();
    for (const { text } of lines) {
      const line = parse(text) as { sequence?: unknown; proof?: { digest?: string } } | null | undefined;
      const digest = line?.proof?.digest ?? '';
      const later = unsure.get(digest);
      if (!later) continue;
      if (line!.sequence !== later.sequence) walk.copied(later);
      unsure.delete(digest);
    }
    if (!unsure.size) break;
  }
  unsure.clear();
}
